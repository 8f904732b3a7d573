"""Each row's two noises given all the data, from the smoother's adjoints r and N.

The process noise has the estimate Q r, whose variance is Q N Q. Nothing is subtracted.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array

from sigmajax._engines.backward import Adjoint, before_prediction, before_update
from sigmajax._engines.links import Link, link_of
from sigmajax._linalg import Gaussian, diagonal, precision
from sigmajax._system.kalman import Estimate
from sigmajax._system.measurement import Update
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import Row, Step
from sigmajax._xla import choose

_ROUNDINGS = 64
"""Units in the last place of a state's spread. A smaller noise is the rounding of a rule's sums."""


def noises_of(row: Row, step: Step) -> tuple[Link, Array, Update]:
    """What the filter is to keep of a row."""
    Q = step.prediction.Q
    rounding = (_ROUNDINGS * precision(Q.dtype)) ** 2 * diagonal(step.update.prior.cov)
    exists = row.datum.active & (diagonal(Q) > rounding)
    return link_of(row, step), jnp.where(exists[:, None], Q, 0), step.update


def noises_back(series: Series, rows: Any, last: Gaussian) -> tuple[Any, Estimate]:
    """The `measurement` and `process` of `Disturbances`."""

    def back(after: Adjoint, datum: Datum, link: Link, Q: Array, update: Update) -> Any:
        r, N, _ = adjoint = before_update(link, after)
        measurement = update.given_later(link.evidence, after.r, after.N)
        found = measurement, Estimate(Q @ r, diagonal(Q @ N @ Q.T))
        return choose(datum.active, before_prediction(link, adjoint), after), found

    return series.scan(back, Adjoint.none(last), *rows, reverse=True)[1]
