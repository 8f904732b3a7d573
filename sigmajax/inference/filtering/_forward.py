"""The filter over a whole series."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array, lax

from sigmajax._linalg import Gaussian
from sigmajax._problem.series import Datum, Series
from sigmajax._problem.system import Row, System
from sigmajax.inference.filtering._steps import Step, filter_step
from sigmajax.rules._base import Rule

Keep: TypeAlias = Callable[[Row, Step], Any]
"""Says what to keep of each row."""


def keep_nothing(row: Row, step: Step) -> None:
    """For a pass of which only the log-likelihood is wanted."""


class Sweep(NamedTuple):
    """What one pass of the filter gives."""

    log_likelihood: Array
    last: Gaussian
    kept: Any


def minus_infinity_if_failed(value: Array) -> Array:
    """The value of a log-likelihood that may not be finite."""
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def sweep(
    system: System,
    rule: Rule,
    series: Series,
    keep: Keep = keep_nothing,
    *,
    predict_tail: bool = False,
) -> Sweep:
    """Filter one series, and `keep(row, step)` for every row."""

    def step(carry: tuple[Gaussian, Array, Array], datum: Datum) -> tuple[Any, Any]:
        state, total, lost = carry
        row = system.row(datum)
        result = filter_step(rule, row, state)
        # Kahan's summation: a long series would otherwise lose the digits an optimiser needs.
        term = result.log_likelihood - lost
        new_total = total + term
        lost = lax.stop_gradient((new_total - total) - term)
        return (result.state, new_total, lost), keep(row, result)

    start = system.prior, 0 * system.prior.mean[0], jnp.zeros((), series.ys.dtype)
    (last, total, _), kept = series.scan(step, start, predict_tail=predict_tail)
    return Sweep(minus_infinity_if_failed(total), last, kept)
