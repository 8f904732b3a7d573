"""Predictions past the end of the data."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sigmajax._model.checks import check_count
from sigmajax._model.state_space import Model
from sigmajax._problem.data import as_inputs, check_rows
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, pose
from sigmajax._problem.series import Series
from sigmajax._xla import known, namespace, to_host
from sigmajax.inference._failure import explain
from sigmajax.inference._filter import run_filter
from sigmajax.rules._base import Rule


class Forecast(NamedTuple):
    """The result of `forecast`."""

    means: Array
    covs: Array
    observation_means: Array
    observation_covs: Array


def _extended(series: Series, steps: int, future_inputs: Any) -> Series:
    """A forecast is the filter's output over rows that are all missing."""
    past = to_host(trim(series, (series.ys, series.inputs)))
    future = np.full((steps, series.ys.shape[1]), np.nan, series.ys.dtype), to_host(future_inputs)

    def join(a: Array, b: Array) -> Array:
        return namespace(a, b).concatenate([a, b])

    return Series(*jax.tree.map(join, past, future))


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
    series = _extended(problem.series, steps, future_inputs)
    # The future inputs may be of a wider type than the past ones.
    problem, params = pose(model, params, series.ys, series.inputs, rule)
    rows, total, _ = run_filter(problem, params)
    explain(problem, params, total)
    return Forecast(*trim(problem.series, (*rows.state, *rows.measurement), len(series.ys) - steps))
