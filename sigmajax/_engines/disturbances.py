"""Each row's two noises given all the data. The process noise has the estimate Q r, whose variance
is Q N Q."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sigmajax._engines.adjoints import Adjoint
from sigmajax._engines.chain import chain
from sigmajax._engines.links import Link, link_of
from sigmajax._linalg import Gaussian, diagonal, precision
from sigmajax._system.kalman import Estimate
from sigmajax._system.measurement import Update
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import Row, Step
from sigmajax._xla import choose
from sigmajax.rules._base import Rule

_ROUNDINGS = 64
"""Units in the last place of a state's spread. A smaller noise is the rounding of a rule's sums."""


def noises_of(rule: Rule, row: Row, step: Step) -> tuple[Link, Array, Update]:
    """What the filter is to keep of a row."""
    Q = step.prediction.Q
    from_sums = row.transition.dimension(len(Q)) > len(Q)  # The noise passes through f.
    rounding = from_sums * (_ROUNDINGS * precision(Q.dtype)) ** 2 * step.update.prior.variances()
    exists = row.datum.active & (diagonal(Q) > rounding)
    # Each noise is in units of its own spread, since the square of a tiny variance underflows.
    sds = jnp.sqrt(jnp.where(exists, diagonal(Q), 1))
    return link_of(rule, row, step), jnp.where(exists[:, None], Q / sds, 0), step.update


def noises_back(
    series: Series, prior: Gaussian, rows: Any, angles: tuple[int, ...]
) -> tuple[Any, Estimate]:
    """The `measurement` and `process` of `Disturbances`."""

    def back(after: Adjoint, datum: Datum, link: Link, Q: Array, update: Update, L: Array) -> Any:
        mean, cov = after.with_row(link, Q)
        found = update.given_later(after.later_each), Estimate(mean, diagonal(cov))
        return choose(datum.active, after.earlier(link, L), after), found

    last, states = chain(series, prior, rows[0], angles, constant=True)
    return series.scan(back, Adjoint.none(last.L), *rows, states.earlier.L, reverse=True)[1]
