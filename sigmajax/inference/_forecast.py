"""Predictions past the end of the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.checks import check_count
from sigmajax._model.state_space import Model
from sigmajax._problem.data import as_inputs, check_rows
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, pose
from sigmajax._problem.series import Series
from sigmajax._xla import known, namespace, to_host
from sigmajax.inference._failure import explain, warn
from sigmajax.inference._filter import run_filter
from sigmajax.inference._iterating import settled
from sigmajax.inference._predictive import Prediction, prediction, quantiles
from sigmajax.inference._report import normal_quantile
from sigmajax.rules._base import Rule


class Forecast(NamedTuple):
    """The result of `forecast`."""

    means: Array
    covs: Array
    observation_means: Array
    observation_covs: Array

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The ends (steps, d) of each measurement's central interval."""
        reach = normal_quantile(level) * jnp.sqrt(
            jnp.maximum(jnp.diagonal(self.observation_covs, 0, -2, -1), 0)
        )
        return self.observation_means - reach, self.observation_means + reach


@jax.tree_util.register_pytree_node_class
class _NonGaussianForecast(Forecast):
    """The same four fields, and beside them what its intervals need."""

    _prediction: Prediction

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        normal_quantile(level)
        shape = self.observation_means.shape
        rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) - 1 :]), self._prediction)
        ends = quantiles(rows, np.array([1 - level, 1 + level], rows.mu.dtype) / 2)
        return ends[0].reshape(shape), ends[1].reshape(shape)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (*self, self._prediction), None

    @classmethod
    def tree_unflatten(cls, _: None, children: Any) -> "_NonGaussianForecast":
        result = cls(*children[:-1])
        result._prediction = children[-1]
        return result


def _rows_of(index: Array, tree: Any) -> Any:
    """The rows `index`, of shape (rows,) or (B, rows), of every array."""

    def take(x: Array) -> Array:
        spread = index.reshape(index.shape + (1,) * (x.ndim - index.ndim))
        return namespace(x, index).take_along_axis(x, spread, index.ndim - 1)

    return jax.tree.map(take, to_host(tree))


def _extended(series: Series, steps: int, future_inputs: Any) -> tuple[Any, Array]:
    """Measurements and inputs with rows added that are all missing, and the places of those.

    They come before any padding, which is told by NaN in its inputs.
    """
    ys, inputs = past = to_host(trim(series, series[:2]))
    xp, (*pool, T, d) = namespace(past, to_host(future_inputs)), ys.shape
    future = np.full((*pool, steps, d), np.nan, ys.dtype), to_host(future_inputs)
    both = jax.tree.map(lambda *parts: xp.concatenate(parts, len(pool)), past, future)

    unknown = sum((x != x).reshape(*pool, T, -1).any(-1) for x in jax.tree.leaves(inputs))
    end = xp.where((ys != ys).all(-1) & (unknown > 0), 0, np.arange(1, T + 1)).max(
        -1, keepdims=True
    )
    k = np.arange(T + steps)
    order = xp.where(k < end, k, xp.where(k < end + steps, k - end + T, k - steps))
    return _rows_of(order, both), end + np.arange(steps)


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

    `future_inputs` is laid out as `inputs`, with `steps` rows. The other arguments are those of
    `filter`.

    Returns:
        `means` (steps, n) and `covs` (steps, n, n) of the states, and `observation_means`
        (steps, d) and `observation_covs` (steps, d, d), which include the noise and are on the
        scale of the data; and `interval(level)`, whose ends are quantiles.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> ahead = sj.forecast(sj.models.local_level, params, ys, steps=5)
    >>> print(f"{ahead.observation_means[0, 0]:.0f} {ahead.observation_covs[0, 0, 0] ** 0.5:.0f}")
    798 144
    """
    problem, params = pose(model, params, ys, inputs, rule)
    steps, future_inputs = check_count("steps", steps), as_inputs(future_inputs, "future_inputs")
    leading = (*problem.series.ys.shape[:-2], steps)
    check_rows(future_inputs, leading, "of the steps", "future_inputs")
    expected, got = (
        jax.tree.map(lambda x: x.shape[len(leading) :], u)
        for u in (problem.series.inputs, future_inputs)
    )
    if expected != got:
        raise ValueError(
            f"future_inputs must be laid out as inputs, whose rows have shape {expected}, "
            f"got {got}."
        )
    if any(known((x != x).any()) for x in to_host(jax.tree.leaves(future_inputs))):
        raise ValueError("future_inputs must be known for every step, got NaN.")

    # It is posed anew, since the future inputs may be of a wider type than the past ones.
    extended, places = _extended(problem.series, steps, future_inputs)
    problem, params = pose(model, params, *extended, rule)
    problem = settled(problem, params, predict_tail=True)
    rows, total, _ = run_filter(problem, params)
    explain(problem, params, total)
    rows, inputs = jax.device_put(_rows_of(places, (rows, problem.series.inputs)))
    if not problem.model.kinds:
        return Forecast(*rows.state, *rows.measurement)
    if not problem.model.can_draw:
        warn("the forecast of y is NaN, since noise.custom was given no `sample`.")
    predicted, y = prediction(problem, params, inputs, rows.signal, rows.standardized[2])
    return _NonGaussianForecast.tree_unflatten(None, (*rows.state, *y, predicted))
