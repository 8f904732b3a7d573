"""Predictions past the end of the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.checks import check_count, warn
from sigmajax._model.state_space import Model
from sigmajax._problem.data import as_inputs, as_series, check_rows
from sigmajax._problem.frames import laid_out_as
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, Problem, pose, pose_without_data
from sigmajax._problem.series import Series
from sigmajax._xla import known, namespace, pick, to_host
from sigmajax.inference._iterating import settled
from sigmajax.inference._precision import review
from sigmajax.inference._predictive import Prediction, prediction, quantiles
from sigmajax.inference._report import normal_quantile
from sigmajax.inference._runs import run_filter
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


def _rows_of(index: Any, tree: Any) -> Any:
    """The rows `index`, of shape (rows,) or (B, rows), of every array."""

    def take(x: Array) -> Array:
        spread = index.reshape(index.shape + (1,) * (x.ndim - index.ndim))
        return namespace(x, index).take_along_axis(x, spread, index.ndim - 1)

    return jax.tree.map(take, to_host(tree))


def _extended(series: Series, steps: int, future_inputs: Any) -> tuple[Series, Array]:
    """Measurements and inputs with rows added that are all missing, and the places of those.

    They come before any padding, which is told by NaN in its inputs.
    """
    ys, inputs = past = to_host(trim(series, series[:2], None))
    xp, (*pool, T, d) = namespace(past, to_host(future_inputs)), ys.shape
    future = np.full((*pool, steps, d), np.nan, ys.dtype), to_host(future_inputs)
    both = jax.tree.map(lambda *parts: xp.concatenate(parts, len(pool)), past, future)

    unknown = sum((x != x).reshape(*pool, T, -1).any(-1) for x in jax.tree.leaves(inputs))
    end = xp.where((ys != ys).all(-1) & (unknown > 0), 0, np.arange(1, T + 1)).max(
        -1, keepdims=True
    )
    end, k = xp.minimum(end, np.expand_dims(series.rows(), -1)), np.arange(T + steps)
    order = xp.where(k < end, k, xp.where(k < end + steps, k - end + T, k - steps))
    length = series.length + np.int32(steps) if np.ndim(series.length) else None
    return Series(*_rows_of(order, both), length), end + np.arange(steps)  # type: ignore[call-arg]


def _future(problem: Problem, future_inputs: Any, steps: int) -> Any:
    """The future inputs, checked to be laid out as the past ones."""
    series = problem.series
    blank = np.zeros((steps, 1))
    if series.ys.ndim == 3 and not isinstance(future_inputs, np.ndarray | jax.Array):
        future = as_series([blank] * len(series.ys), future_inputs).inputs
    else:
        future = as_inputs(future_inputs, "future_inputs")
    leading, future = (*series.ys.shape[:-2], steps), laid_out_as(series.inputs, future)
    check_rows(future, leading, "of the steps", "future_inputs")
    expected, got = (
        {
            jax.tree_util.keystr(path): x.shape[len(leading) :]
            for path, x in jax.tree.leaves_with_path(u)
        }
        for u in (series.inputs, future)
    )
    if expected != got:
        raise ValueError(
            f"future_inputs must be laid out as inputs, whose rows have the shapes {expected}, "
            f"got {got}."
        )
    if any(
        known((x != x).any())
        for x in to_host(pick(jax.tree.leaves(future), problem.model.source.used))
    ):
        raise ValueError("future_inputs must be known for every step, got NaN.")
    return future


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

    `future_inputs` is laid out as `inputs`, with `steps` rows. With `ys=None` the forecast starts
    from m0 and P0. The other arguments are those of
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
    steps, given = check_count("steps", steps), params
    if ys is None or np.shape(ys[:1] if isinstance(ys, list | tuple) else ys)[:1] == (0,):
        problem = pose_without_data(model, params, steps, future_inputs, "future_inputs")[0]
        extended, places = problem.unpadded().series, np.arange(steps)
    else:
        problem = pose(model, params, ys, inputs, rule)[0]
        extended, places = _extended(problem.series, steps, _future(problem, future_inputs, steps))  # type: ignore[assignment]

    # It is posed anew, since the future inputs may be of a wider type than the past ones.
    problem, params = pose(model, given, extended, None, rule)
    problem = settled(problem, params, predict_tail=True)
    rows, total, _ = run_filter(problem, params)
    review(problem, params, total)
    rows, inputs = jax.device_put(_rows_of(places, (rows, problem.series.inputs)))
    if not problem.model.kinds:
        return Forecast(*rows.state, *rows.measurement)
    if not problem.model.can_draw:
        warn("the forecast of y is NaN, since noise.custom was given no `sample`.")
    predicted, y = prediction(problem, params, inputs, rows.signal, rows.standardized[2])
    return _NonGaussianForecast.tree_unflatten(None, (*rows.state, *y, predicted))
