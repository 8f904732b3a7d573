"""Predictions past the end of the data."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import Gaussian
from sigmajax._model.checks import warn
from sigmajax._model.state_space import Model
from sigmajax._problem.future import build_problem_with_future, rows_of
from sigmajax._problem.problem import DEFAULT_RULE, Problem
from sigmajax._report import normal_quantile
from sigmajax._system.predictive import Predictive, entry_keys
from sigmajax._xla import compiled, is_eager, with_own_settings
from sigmajax.inference._runs import SEED, Found, filtered, run
from sigmajax.rules._base import Rule


@compiled
def _quantiles(rows: Predictive, probabilities: Array) -> Array:
    """Of shape (probabilities, rows, d)."""
    return jax.vmap(jax.vmap(Predictive.quantile, (0, None)), (None, 0))(rows, probabilities)


def central_interval(
    y: Gaussian, prediction: Predictive | None, level: float
) -> tuple[Array, Array]:
    """The ends for each entry of y, which is Gaussian if there is no `prediction`."""
    quantile, shape = normal_quantile(level), y.mean.shape
    if prediction is None:
        reach = quantile * jnp.sqrt(jnp.maximum(jnp.diagonal(y.cov, 0, -2, -1), 0))
        return y.mean - reach, y.mean + reach
    rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) - 1 :]), prediction)
    ends = _quantiles(rows, np.array([1 - level, 1 + level], rows.mu.dtype) / 2)
    return ends[0].reshape(shape), ends[1].reshape(shape)


class Forecast(NamedTuple):
    """The result of `forecast`."""

    means: Array
    covs: Array
    observation_means: Array
    observation_covs: Array

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends (steps, d) of each measurement's central interval."""
        return central_interval(Gaussian(*self[2:]), None, level)


@jax.tree_util.register_pytree_node_class
class _NonGaussianForecast(Forecast):
    """The four fields of a `Forecast`, and beside them what its intervals need."""

    _prediction: Predictive

    @with_own_settings
    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        return central_interval(Gaussian(*self[2:]), self._prediction, level)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self._prediction), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "_NonGaussianForecast":
        result = cls(*children[:-1])
        result._prediction = children[-1]
        return result


def _filtered_at(places: Array, problem: Problem, params: Any) -> Found:
    total, rows, *_ = filtered(problem, params)
    return Found(total, rest=jax.device_put(rows_of(places, (rows, problem.series.inputs))))


@compiled
def _predictive(problem: Problem, params: Any, inputs: Any, basis: Any) -> Any:
    """`Measurement.forecast` for each row of each series."""
    steps = jax.tree.leaves(basis)[0].shape[problem.series.ys.ndim - 2]
    keys = entry_keys(jax.random.key(SEED), steps, problem.model.d)
    rows: Any = partial(jax.vmap(problem.system(params).measurement.forecast), keys=keys)
    return (jax.vmap(rows) if problem.series.ys.ndim == 3 else rows)(inputs, basis)


@with_own_settings
def forecast(
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    steps: int,
    future_inputs: Any = None,
) -> Forecast:
    """The states and measurements of the `steps` rows after `ys`, taking `params` as known.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The data so far, or None to start from m0 and P0.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        steps: The number of future rows.
        future_inputs: Laid out as `inputs`, with `steps` rows. Columns are matched by name, and
            those of one series may serve all.

    Returns:
        `means` (steps, n) and `covs` (steps, n, n) of the states, and `observation_means`
        (steps, d) and `observation_covs` (steps, d, d), which include the noise and are on the
        scale of the data; and `interval(level)`, whose ends are quantiles.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> ahead = sj.forecast(sj.models.local_level, params, ys, steps=5)
    >>> print(f"{ahead.observation_means[0, 0]:.0f} {ahead.observation_covs[0, 0, 0] ** 0.5:.0f}")
    798 144
    """
    problem, params, places = build_problem_with_future(
        model, params, ys, inputs, rule, steps, future_inputs
    )
    total, _, (rows, inputs) = run(partial(_filtered_at, places), problem, params)
    if is_eager(rows) and np.isfinite(total).all() and np.isnan(rows.outlook.variances).any():
        warn(
            "the forecast of y is NaN at some steps, where h or R is not defined for all likely "
            "states. sample_forecast gives the share of the paths that fail."
        )
    if rows.outlook.basis is None:
        return Forecast(*rows.state, *rows.outlook.y)
    if not problem.model.can_draw:
        warn("the forecast of y is NaN, since noise.custom was given no `sample`.")
    y, predictive = _predictive(problem, params, inputs, rows.outlook.basis)
    return _NonGaussianForecast.tree_unflatten(None, (*rows.state, *y, predictive))
