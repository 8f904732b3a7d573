"""Predictions past the end of the data."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import wrap
from sigmajax._model.checks import check_count
from sigmajax._model.state_space import Model
from sigmajax._problem.arguments import compiled, known
from sigmajax._problem.problem import DEFAULT_RULE, Problem, pose
from sigmajax._problem.series import Series, as_inputs, check_rows
from sigmajax._xla import fuse
from sigmajax.inference._failure import explain
from sigmajax.inference._filter import sweep
from sigmajax.rules._base import Rule


class Forecast(NamedTuple):
    """The result of `forecast`."""

    means: Array
    covs: Array
    observation_means: Array
    observation_covs: Array


@compiled
def _forecast(
    problem: Problem, params: Any, future_inputs: Any, *, steps: int
) -> tuple[Forecast, Problem, Array]:
    """A forecast is the filter's output over rows that are all missing."""
    ys = problem.series.ys
    future = Series(jnp.full((steps, ys.shape[1]), jnp.nan, ys.dtype), future_inputs)
    series = jax.tree.map(lambda *parts: jnp.concatenate(parts), problem.series, future)
    system = problem.system(params)

    def run(series: Series) -> tuple[Array, Any]:
        return sweep(
            system,
            problem.rule,
            series,
            lambda _, step: (*step.state, *step.measurement),
            predict_tail=True,
        )

    total, rows = fuse(run)(series)
    means, covs, y_means, y_covs = (x[-steps:] for x in rows)
    result = Forecast(means, covs, wrap(y_means, system.observation_angles), y_covs)
    return result, dataclasses.replace(problem, series=series), total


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
        (steps, d) and `observation_covs` (steps, d, d), which include R.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> ahead = sj.forecast(sj.models.local_level, params, ys, steps=5)
    >>> print(f"{ahead.observation_means[0, 0]:.0f} {ahead.observation_covs[0, 0, 0] ** 0.5:.0f}")
    798 144
    """
    problem, params = pose(model, params, ys, inputs, rule)
    steps, future_inputs = check_count("steps", steps), as_inputs(future_inputs, "future_inputs")
    check_rows(future_inputs, (steps,), "of the steps", "future_inputs")
    expected, got = (
        jax.tree.map(lambda x: x.shape[1:], u) for u in (problem.series.inputs, future_inputs)
    )
    if expected != got:
        raise ValueError(
            f"future_inputs must be laid out as inputs, whose rows have shape {expected}, "
            f"got {got}."
        )
    if any(known((x != x).any()) for x in jax.tree.leaves(future_inputs)):
        raise ValueError("future_inputs must be known for every step, got NaN.")
    result, extended, total = _forecast(problem, params, future_inputs, steps=steps)
    explain(extended, params, total)
    return result
