"""The checks of an eager fit that name what keeps it from converging, or makes it inaccurate."""

from functools import partial
from typing import Any

import numpy as np
from jax import Array

from sigmajax._xla import doing
from sigmajax.estimation._status import Status, is_optimum
from sigmajax.estimation.convergence._axes import is_unidentified
from sigmajax.estimation.convergence._halving import Halving
from sigmajax.estimation.convergence._site import Site
from sigmajax.estimation.convergence._verdict import Flag, Verdict
from sigmajax.estimation.gradients._jumps import REACH, has_jump
from sigmajax.estimation.objective._objective import Objective

_SCAN, _CLOSER = np.linspace(-1, 1, 9), np.linspace(-1, 1, 33)
"""Standard errors, at which the slope is taken."""

_RIPPLES = 0.4
"""A zigzag of the slopes, over their usual fall from one to the next. With more, a curvature that
is taken anywhere near is mostly chance."""

_NAMED = 0.75
"""Such a zigzag, from which an entry is named and has no error. So is any with half of the most."""


def _along(objective: Objective, z: Array, step: np.ndarray, t: Any) -> tuple[Array, Array]:
    point = objective.evaluate_as_in_fit(z + t * step)
    return point.value, point.gradient @ step


def _zigzag(objective: Objective, z: Array, step: np.ndarray, scan: np.ndarray) -> float:
    """The second largest zigzag of the slope. A parabola has none, and one kink has one."""
    falls = np.diff([_along(objective, z, step, t)[1] for t in scan])
    before, after = np.diff(falls)[:-1], np.diff(falls)[1:]
    zigzags = np.where(before * after < 0, np.minimum(abs(before), abs(after)), 0)
    usual = max(scan[1] - scan[0], np.median(abs(falls)))
    return float(np.nan_to_num(np.sort(zigzags)[-2] / usual))


def _ripple(objective: Objective, z: Array, step: np.ndarray) -> float:
    """The zigzag, unless a closer look smooths it away, as it does the twin peaks about a fold."""
    found = _zigzag(objective, z, step, _SCAN)
    return found * (found < _RIPPLES or _zigzag(objective, z, step, _CLOSER) >= _RIPPLES)


def jumps(site: Site, verdict: Verdict) -> Verdict:
    """Look along each parameter that has stalled or seems not to matter, for a jump."""
    objective, z = site.objective, site.z
    if not (site.stop.exact and objective.suits_scoring()):
        return verdict
    stalled, flags = verdict.status in (Status.STALLED, Status.ROUGH), verdict.flags
    unseen = is_optimum(verdict.status) & (flags[objective.layout.free] == Flag.UNIDENTIFIED)
    steps, rounding = np.diag(REACH * objective.size(z)), objective.likelihood.rounding()
    with doing("looking for the cause"):
        found = [
            suspect and has_jump(partial(_along, objective, z, step), rounding)
            for suspect, step in zip(unseen | stalled, steps, strict=True)
        ]
    if not any(found):
        return verdict
    verdict = verdict.flagged(Flag.NONE, True).flagged(Flag.JUMPS, site.entries_of(np.array(found)))
    return verdict.becomes({Status.STALLED: not stalled})


def ripples(site: Site, verdict: Verdict) -> Verdict:
    """Ripples spoil the observed information. The expected one still serves the other entries."""
    suspect = verdict.may_ripple and Flag.JUMPS not in verdict.flags
    if not (suspect and site.stop.exact and site.objective.suits_scoring()):
        return verdict
    with doing("looking for the cause"):
        axes = site.axes
        steps = np.diag(np.minimum(axes.errors, axes.size) * ~axes.at_bound)
        found = np.array([_ripple(site.objective, site.z, step) for step in steps])
    if found.max() < _RIPPLES:
        return verdict
    on_flat = is_unidentified(site.jacobian, axes, 0 * axes.flat, axes.curved)
    return (
        verdict._replace(root=site.jacobian @ axes.curved)
        .flagged(Flag.NONE, True)
        .flagged(Flag.UNIDENTIFIED, (verdict.flags == Flag.UNIDENTIFIED) & on_flat)
        .flagged(Flag.BOUNDARY, site.entries_of(axes.at_bound))
        .flagged(Flag.ROUGH, site.entries_of(found >= min(_NAMED, found.max() / 2)))
        .becomes({Status.ROUGH: True})
    )


def halving_of(site: Site, verdict: Verdict) -> Halving | None:
    """What half the step would do, unless a jump would pass for that."""
    return None if Flag.JUMPS in verdict.flags else site.halving


def coarse_step(site: Site, verdict: Verdict) -> Verdict:
    """Overrule an estimate that owes more than a standard error to the step of `discretize`."""
    ended = is_optimum(verdict.status) or verdict.status == Status.STALLED
    if ended and (halving := halving_of(site, verdict)) and halving.too_far:
        return verdict.flagged(Flag.NONE, True).becomes({Status.INACCURATE: True})
    return verdict
