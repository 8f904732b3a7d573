"""Predictions past the end of the data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.checks import warn
from sigmajax._model.state_space import Model
from sigmajax._problem.future import build_problem_with_future, rows_of
from sigmajax._problem.problem import DEFAULT_RULE
from sigmajax._report import normal_quantile
from sigmajax._xla import with_own_settings
from sigmajax.inference._predictive import Prediction, prediction, quantiles
from sigmajax.inference._runs import run_filter
from sigmajax.inference.smoothing._iterating import linearize_if_iterated
from sigmajax.inference.smoothing._precision import warn_of_failure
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

    @with_own_settings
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
    problem = linearize_if_iterated(problem, params, predict_tail=True)
    rows, total, _ = run_filter(problem, params)
    warn_of_failure(problem, params, total)
    rows, inputs = jax.device_put(rows_of(places, (rows, problem.series.inputs)))
    if not problem.model.kinds:
        return Forecast(*rows.state, *rows.measurement)
    if not problem.model.can_draw:
        warn("the forecast of y is NaN, since noise.custom was given no `sample`.")
    predicted, y = prediction(problem, params, inputs, rows.signal, rows.standardized[2])
    return _NonGaussianForecast.tree_unflatten(None, (*rows.state, *y, predicted))
