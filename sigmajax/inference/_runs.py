"""The compiled runs of the filter, which the public functions share."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, diagonal, symmetrize, wrap
from sigmajax._problem.problem import Problem
from sigmajax._problem.series import Series
from sigmajax._problem.system import Row, System
from sigmajax._xla import compiled, fuse
from sigmajax.inference._predictive import data_moments
from sigmajax.inference.filtering._conditioning import Factored, observed_block
from sigmajax.inference.filtering._diffuse import integrate_start, regress_on_start
from sigmajax.inference.filtering._diffuse_rows import beliefs, diffuse_terms, marginals
from sigmajax.inference.filtering._failure import first
from sigmajax.inference.filtering._forward import minus_infinity_if_failed, sweep
from sigmajax.inference.filtering._steps import Step
from sigmajax.inference.smoothing._iterating import (
    linearize_and_sweep,
    runs_in_turn,
    with_linearization,
)
from sigmajax.rules._base import Rule


class Rows(NamedTuple):
    """What `filter`, `forecast` and `diagnose` need of each row, so that they compile once."""

    state: Gaussian
    predicted: Gaussian
    measurement: Gaussian
    innovations: Array
    standardized: Any
    """Or, if y is not Gaussian, each entry's prior for `quantile_residuals`."""
    signal: Gaussian | None


def _diffuse_rows(system: System, rule: Rule, series: Series) -> tuple[Rows, Array, Array]:
    """A row that meets an infinite variance has no standardized innovations."""

    def keep(row: Row, step: Step) -> tuple[Gaussian, Gaussian, Gaussian]:
        return step.state._replace(cov=symmetrize(step.state.cov)), step.predicted, step.measurement

    def standardized(v: Array, S: Array) -> Array:
        counted = ~jnp.isnan(v) & ~(~jnp.isnan(v) & jnp.isinf(diagonal(S))).any()
        z = Factored.of(observed_block(S, counted)).W @ jnp.where(counted, v, 0)
        return jnp.where(counted, z, jnp.nan)

    regression = regress_on_start(system, rule, series, keep, predict_tail=True)
    (before, after), given = beliefs(regression.design), regression.kept
    slopes, failed = [x.mean for x in regression.slopes], jnp.isnan(regression.log_norms)
    state = marginals(after, given[0], slopes[0], slopes[1])
    state = jax.vmap(_nan_if)(failed, state)
    predicted = marginals(before, given[1], slopes[1], slopes[1])
    y = marginals(before, given[2], slopes[2], slopes[2])
    v = series.ys - y.mean
    rows = Rows(state, predicted, y, v, jax.vmap(standardized)(v, y.cov), None)
    return rows, diffuse_terms(regression, before, after).sum(), first(failed)


def _nan_if(failed: Array, state: Gaussian) -> Gaussian:
    return Gaussian(*(jnp.where(failed, jnp.nan, part) for part in state))


@compiled
def run_filter(problem: Problem, params: Any) -> tuple[Rows, Array, Array]:
    """The rows, the log-likelihood and the first row that failed."""
    system = problem.system(params)
    if problem.model.diffuse:
        return problem.series.each(fuse(partial(_diffuse_rows, system, problem.rule)))

    def keep(row: Row, step: Step) -> tuple[Rows, Array]:
        failed = ~jnp.isfinite(step.log_likelihood)
        state = _nan_if(failed, step.state._replace(cov=symmetrize(step.state.cov)))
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
        if problem.model.diffuse:
            regression = regress_on_start(system, problem.rule, series)
            terms = diffuse_terms(regression, *beliefs(regression.design))
            return terms.sum(), terms
        total, terms, _ = linearize_and_sweep(
            system, problem.rule, series, lambda _, step: step.log_likelihood
        )
        return total, minus_infinity_if_failed(terms)

    return problem.series.each(fuse(run))


@compiled
def total_log_likelihood(problem: Problem, params: Any) -> Array:
    """The log-likelihood of all the problem's series."""

    def one(series: Series) -> Array:
        # The model is built inside, so that `fuse` sees how few the parameters are.
        system = problem.system(params)
        if problem.model.diffuse:
            return integrate_start(regress_on_start(system, problem.rule, series))[1]
        return linearize_and_sweep(system, problem.rule, series)[0]

    total = problem.series.total(fuse(one, scalar=True, in_turn=runs_in_turn(problem)))
    return minus_infinity_if_failed(total)  # One failed series leaves a pool no gradient.
