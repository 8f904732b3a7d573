"""Tell when the likelihood has no maximum, because some measurements can be predicted exactly.

Each such measurement gains 1/2 for every factor of e by which its variance shrinks, until rounding
error stops that. How far a parameter has shrunk is measured as a share of the type's digits.
"""

import numpy as np
from jax import Array

from sigmajax._linalg import precision
from sigmajax._xla import namespace
from sigmajax.estimation._status import Status
from sigmajax.estimation.convergence._site import Site
from sigmajax.estimation.convergence._verdict import Flag, Verdict
from sigmajax.estimation.objective._objective import Objective

_SHRUNK = 0.5
"""A share of the digits, 8 decades in float64. A start is seldom that far off."""

_SHRUNK_IF_UNFINISHED = 2
"""The share for a run that is out of iterations, and may be on its way from a wild start."""

_STILL_GAINING = 0.2
"""Nats for a factor of e. One exact measurement gives 1/2, and a mere boundary next to nothing."""

_STILL_MATTERS = 0.1
"""Information about a logarithm. One exact measurement gives 1/2, however small the variance."""

_PREDICTED_DIGITS = 0.9
"""A share of the measurements' digits. No real data can be predicted so well."""


def _predicts_every_digit(objective: Objective, value: Array) -> Array:
    """Whether the log-likelihood is as high as errors in the last digits of the data allow."""
    xp, ys = namespace(value), objective.likelihood.ys
    size = xp.nanmean(xp.abs(ys), tuple(range(ys.ndim - 1)))
    log_error = xp.log(size) + _PREDICTED_DIGITS * float(np.log(precision(ys.dtype)))
    return value > -xp.nanmean(log_error) * objective.likelihood.count()


def unbounded(site: Site, verdict: Verdict) -> Verdict:
    """Flag the entries that have shrunk by many orders of magnitude, with no end to the gain."""
    objective, point, z = site.objective, site.point, site.z
    assert point.information is not None
    xp = namespace(z)
    layout = objective.layout
    unfinished = site.stop.status == Status.MAX_ITERATIONS
    toward_bound, start = layout.bounds.toward_bound(z), layout.to_free(objective.given)
    bounded = toward_bound != 0

    # All three are for the logarithm of the distance from the bound or, without one, from zero.
    fall = xp.where(bounded, toward_bound * (z - start), xp.log(xp.abs(start / z)))
    gain_rate = xp.where(bounded, toward_bound, -z) * point.gradient
    information = point.information.diagonal() * xp.where(bounded, 1, z**2)

    shrunk = fall / -float(np.log(precision(z.dtype)))
    far = shrunk > xp.where(unfinished, _SHRUNK_IF_UNFINISHED, _SHRUNK)
    stopped_by_rounding = (information > _STILL_MATTERS) & _predicts_every_digit(
        objective, point.value
    )
    no_maximum = (far & ((gain_rate > _STILL_GAINING) | stopped_by_rounding)).any()
    shrinking = site.entries_of(no_maximum & (shrunk > _SHRUNK))
    return verdict.flagged(Flag.UNBOUNDED, shrinking).becomes({Status.UNBOUNDED: shrinking.any()})
