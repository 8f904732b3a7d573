"""The states given the data so far, and the likelihood."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, wrap
from sigmajax._model.state_space import Model
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, Problem, pose
from sigmajax._problem.series import Series
from sigmajax._problem.system import Row
from sigmajax._xla import compiled, fuse
from sigmajax.inference._failure import explain, first, minus_infinity_if_failed
from sigmajax.inference._forward import sweep
from sigmajax.inference._iterating import linearised, settled
from sigmajax.inference._predictive import data_moments
from sigmajax.inference._steps import Step
from sigmajax.rules._base import Rule


class Filtered(NamedTuple):
    """The result of `filter`."""

    means: Array
    covs: Array
    predicted_means: Array
    predicted_covs: Array
    innovations: Array
    innovation_covs: Array
    log_likelihood: Array
    failed_step: Array


@compiled
def total_log_likelihood(problem: Problem, params: Any) -> Array:
    """The log-likelihood of all the problem's series."""

    def one(series: Series) -> Array:
        # The model is built inside, so that `fuse` sees how few the parameters are.
        system = problem.system(params)
        return sweep(system, problem.rule, linearised(system, problem.rule, series))[0]

    return problem.series.total(fuse(one, scalar=True))


@compiled
def row_terms(problem: Problem, params: Any) -> tuple[Array, Array]:
    """The log-likelihood of each series, and each row's term of it."""
    system = problem.system(params)

    def run(series: Series) -> tuple[Array, Array]:
        series = linearised(system, problem.rule, series)
        total, terms = sweep(system, problem.rule, series, lambda _, step: step.log_likelihood)
        return total, minus_infinity_if_failed(terms)

    return problem.series.each(fuse(run))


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
        series = linearised(system, problem.rule, series, predict_tail=True)
        total, (rows, failed) = sweep(system, problem.rule, series, keep, predict_tail=True)
        return rows, total, first(failed)

    return problem.series.each(fuse(run))


def log_likelihood(
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    per_row: bool = False,
) -> Array:
    """The Gaussian filter's approximation to log p(ys | params).

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: Shape (T, d), or (T,) if d = 1, with NaN for missing entries. Shape (B, T, d) is B
            independent series, padded with NaN.
        inputs: A pytree whose leaves lead with T, or with (B, T). Row k goes with row k of `ys`.
        rule: One of `sj.rules`.
        per_row: Return each row's term, log p(y_k | earlier rows), of shape (T,) or (B, T).

    Returns:
        A scalar. It is -inf if the filter failed, and outside `jit` a warning says why.

    >>> ys = sj.datasets.nile().ys
    >>> print(f"{sj.log_likelihood(sj.models.local_level, {'q': 1469.1, 'r': 15099}, ys):.2f}")
    -644.98
    """
    problem, params = pose(model, params, ys, inputs, rule)
    problem = settled(problem, params)
    value, terms = (
        row_terms(problem, params) if per_row else (total_log_likelihood(problem, params), None)
    )
    explain(problem, params, value)
    return trim(problem.series, terms) if per_row else value


def filter(
    model: Model, params: Any, ys: Any, *, inputs: Any = None, rule: Rule = DEFAULT_RULE
) -> Filtered:
    """The distribution of each state given the measurements up to its row.

    The arguments are those of `log_likelihood`. For pooled series, every result leads with B.

    Returns:
        `means` (T, n) and `covs` (T, n, n); `predicted_means` and `predicted_covs`, from before
        each row's measurement; `innovations` (T, d), NaN where `ys` is missing, and
        `innovation_covs` (T, d, d); `log_likelihood`; and `failed_step`, the first row that
        failed or -1.

    >>> result = sj.filter(sj.models.local_level, {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys)
    >>> print(result.means.shape, f"{result.means[-1, 0]:.1f}")
    (100, 1) 798.4
    """
    problem, params = pose(model, params, ys, inputs, rule)
    problem = settled(problem, params, predict_tail=True)
    rows, total, failed = run_filter(problem, params)
    explain(problem, params, total)
    kept = (*rows.state, *rows.predicted, rows.innovations, rows.measurement.cov)
    return Filtered(*trim(problem.series, kept), total, failed)
