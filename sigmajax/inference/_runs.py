"""The compiled runs of the filter, which the public functions share."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, wrap
from sigmajax._problem.problem import Problem
from sigmajax._problem.series import Series
from sigmajax._problem.system import Row
from sigmajax._xla import compiled, fuse
from sigmajax.inference._predictive import data_moments
from sigmajax.inference.filtering._failure import first, minus_infinity_if_failed
from sigmajax.inference.filtering._forward import sweep
from sigmajax.inference.filtering._steps import Step
from sigmajax.inference.smoothing._iterating import with_linearization


class Rows(NamedTuple):
    """What `filter`, `forecast` and `diagnose` need of each row, so that they compile once."""

    state: Gaussian
    predicted: Gaussian
    measurement: Gaussian
    innovations: Array
    standardized: Any
    """Or, if y is not Gaussian, each entry's prior for `quantile_residuals`."""
    signal: Gaussian | None


@compiled
def run_filter(problem: Problem, params: Any) -> tuple[Rows, Array, Array]:
    """The rows, the log-likelihood and the first row that failed."""
    system = problem.system(params)

    def keep(row: Row, step: Step) -> tuple[Rows, Array]:
        failed = ~jnp.isfinite(step.log_likelihood)
        state = Gaussian(*(jnp.where(failed, jnp.nan, part) for part in step.state))
        y, v, signal = step.measurement, step.v, None
        z: Any = jnp.where(row.observed, step.S.W @ v, jnp.nan)
        if step.entries is not None and row.densities is not None:
            signal, z = y, (step.entries.mu, step.entries.S, step.entries.R)
            y = data_moments(row.densities.with_variances(step.entries.R), signal)
            v = wrap(row.y - y.mean, row.h.angles)
        y, v = Gaussian(wrap(y.mean, row.h.angles), y.cov), jnp.where(row.observed, v, jnp.nan)
        return Rows(state, step.predicted, y, v, z, signal), failed

    def run(series: Series) -> tuple[Rows, Array, Array]:
        series = with_linearization(system, problem.rule, series, predict_tail=True)
        total, _, (rows, failed) = sweep(system, problem.rule, series, keep, predict_tail=True)
        return rows, total, first(failed)

    return problem.series.each(fuse(run))


@compiled
def row_terms(problem: Problem, params: Any) -> tuple[Array, Array]:
    """The log-likelihood of each series, and each row's term of it."""
    system = problem.system(params)

    def run(series: Series) -> tuple[Array, Array]:
        series = with_linearization(system, problem.rule, series)
        total, _, terms = sweep(system, problem.rule, series, lambda _, step: step.log_likelihood)
        return total, minus_infinity_if_failed(terms)

    return problem.series.each(fuse(run))


@compiled
def total_log_likelihood(problem: Problem, params: Any) -> Array:
    """The log-likelihood of all the problem's series."""

    def one(series: Series) -> Array:
        # The model is built inside, so that `fuse` sees how few the parameters are.
        system = problem.system(params)
        return sweep(
            system, problem.rule, with_linearization(system, problem.rule, series)
        ).log_likelihood

    return problem.series.total(fuse(one, scalar=True))
