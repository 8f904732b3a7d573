"""Auxiliary residuals: the noises given all the data, which tell an outlier from a break."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax._engines.engine import Engine
from sigmajax._engines.results import Disturbances
from sigmajax._model.state_space import Model
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._system.series import Series
from sigmajax._system.system import System
from sigmajax._xla import compiled, with_own_settings
from sigmajax.inference._runs import Found, run, standardized
from sigmajax.rules._base import Rule


class Residuals(NamedTuple):
    """The result of `residuals`."""

    measurement: Array
    process: Array


def _disturbances(engine: Engine, system: System, series: Series) -> Disturbances:
    return engine.disturbances(system, series)


@compiled
def _residuals(problem: Problem, params: Any) -> Found:
    total, surprises, process = problem.each(_disturbances, params)
    both = standardized(problem, params, surprises), process.standardized()
    sound = jnp.isfinite(total)[..., None, None]
    return Found(total, Residuals(*(jnp.where(sound, x, jnp.nan) for x in both)))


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
    return run(_residuals, problem, params).rows
