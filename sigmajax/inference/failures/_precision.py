"""Tell when a wide prior has cost the filter or the smoother its digits.

A covariance is stored to a relative precision. While a huge variance is shared among coupled
states, what is left of one of them given the others is a small difference of huge numbers.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._engines.engine import Engine
from sigmajax._engines.results import Smoothing
from sigmajax._linalg import diagonal, precision
from sigmajax._model.checks import warn
from sigmajax._problem.problem import Problem
from sigmajax._system.series import Series
from sigmajax._system.system import System
from sigmajax._xla import is_eager
from sigmajax.inference.failures._causes import explain_failure
from sigmajax.inference.failures._width import start_width

_KEPT_DIGITS = 0.3
"""The share of its digits that a result must keep: nearly five in float64, and two in float32."""

_ROUGHNESS = 10
"""The factor by which `start_width` may fall short."""

_PESSIMISM = 100
"""The factor by which the smoother's bound, which lets no errors cancel, tends to exceed them."""


class Losses(NamedTuple):
    """Estimates of the relative rounding error, at its worst row."""

    filtered: Array
    smoothed: Array


def losses(smoothing: Smoothing) -> Losses:
    """The losses of one series. The adjoint N is how much the results change with a predicted P."""
    diagonals = lambda matrices: jnp.abs(jax.vmap(diagonal)(lax.stop_gradient(matrices)))  # noqa: E731
    N, predicted = diagonals(smoothing.N), diagonals(smoothing.links.predicted.cov)
    # A smoothed variance may be zero. An error then matters if it is as large as the data resolve.
    scale = diagonals(smoothing.pairs.earlier.cov) + 1 / N.max(0)
    smoothed = (smoothing.errors / scale).max() / _PESSIMISM
    return Losses(jnp.finfo(N.dtype).eps * (N * predicted).max(), smoothed)


def _filter_loss(engine: Engine, system: System, series: Series) -> Array:
    return losses(engine.smooth(system, series)).filtered


def warn_of_failure(
    problem: Problem, params: Any, log_likelihood: Array, smoothed: Losses | None = None
) -> None:
    """In an eager call, warn of a failure with its cause, or of digits that were lost."""
    failed = explain_failure(problem, params, log_likelihood)
    if failed or problem.model.n == 1 or not is_eager((problem, params)):
        return
    params, dtype = jax.tree.leaves(params), problem.series.ys.dtype
    eps = float(np.finfo(dtype).eps)
    allowed = precision(dtype, _KEPT_DIGITS)
    if smoothed is not None:
        loss = float(np.max(jax.device_get(smoothed)))
        # The smoother's error can grow as the square of the ratio.
        if not (
            loss > allowed
            and eps * float(start_width(problem, params, params).greatest) ** 2 > allowed
        ):
            return
    elif _ROUGHNESS * eps * float(start_width(problem, params, params).greatest) > allowed:
        loss = float(np.max(np.asarray(problem.each(_filter_loss, params))))
    else:
        return
    if loss > allowed:
        flat_prior = " Or list those states in `diffuse`." * problem.is_exact()
        wider_type = ", or compute in float64" if dtype == np.float32 else ""
        warn(
            f"P0 is so diffuse that rounding has cost digits: the first rows may be off by "
            f"{loss:.0e} of their size. Make its large variances {10 * loss / allowed:.0e} times "
            f"smaller{wider_type}.{flat_prior}"
        )
