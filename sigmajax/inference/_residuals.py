"""Auxiliary residuals: the noises given all the data, which tell an outlier from a break."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax._model.state_space import Model
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._problem.series import Series
from sigmajax._xla import compiled, fuse, with_own_settings
from sigmajax.inference._predictive import quantile_residuals
from sigmajax.inference.smoothing._disturbances import smooth_disturbances
from sigmajax.inference.smoothing._iterating import linearize_if_iterated, with_linearization
from sigmajax.inference.smoothing._precision import warn_of_failure
from sigmajax.rules._base import Rule


class Residuals(NamedTuple):
    """The result of `residuals`."""

    measurement: Array
    process: Array


@compiled
def _residuals(problem: Problem, params: Any) -> tuple[Residuals, Array]:
    system, rule = problem.system(params), problem.rule

    def run(series: Series) -> Any:
        return smooth_disturbances(system, rule, with_linearization(system, rule, series))

    found, total = problem.series.each(fuse(run))
    measurement = found.measurement.standardized()
    if problem.model.kinds:
        measurement = quantile_residuals(problem, params, found.signal)
        measurement = jnp.where(jnp.isnan(problem.series.ys), jnp.nan, measurement)
    sound, both = jnp.isfinite(total)[..., None, None], (measurement, found.process.standardized())
    return Residuals(*(jnp.where(sound, x, jnp.nan) for x in both)), total


@with_own_settings
def residuals(
    model: Model, params: Any, ys: Any, *, inputs: Any = None, rule: Rule = DEFAULT_RULE
) -> Residuals:
    """Each noise given all the data, over the standard deviation of that estimate.

    If the model is right, each is a unit Gaussian, though neighbours are correlated. A large one
    in `measurement` marks an outlier, and a large one in `process` a break in that state.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements.
        inputs: A row for each row of `ys`.
        rule: One of `sj.rules`.

    Returns:
        `measurement` (T, d) and `process` (T, n), which lead with B for pooled series. Row k of
        `process` is the noise into row k. They are NaN where there is no noise, or no measurement
        that tells of it. If y is not Gaussian, `measurement` is the normal quantile of each y in
        its prediction from all the others.

    >>> years, ys, *_ = sj.datasets.nile()
    >>> found = sj.residuals(sj.models.local_level, {"q": 1469.1, "r": 15099}, ys)
    >>> print(int(years[found.measurement.argmin()]), int(years[found.process.argmin()]))
    1913 1899
    """
    problem, params = build_problem(model, params, ys, inputs, rule)
    problem.model.require_draws("residuals")
    problem = linearize_if_iterated(problem, params)
    found, total = _residuals(problem, params)
    warn_of_failure(problem, params, total)
    return trim(problem.series, found)
