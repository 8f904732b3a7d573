"""The filter over a whole series, and its likelihood."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sigmajax._linalg import Gaussian, wrap
from sigmajax._model.state_space import Model
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, Problem, pose
from sigmajax._problem.series import Datum, Series
from sigmajax._problem.system import Row, System
from sigmajax._xla import compiled, fuse
from sigmajax.inference._failure import explain, first, minus_infinity_if_failed
from sigmajax.inference._predictive import data_moments
from sigmajax.inference._steps import Step, filter_step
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


def sweep(
    system: System,
    rule: Rule,
    series: Series,
    keep: Callable[[Row, Step], Any] = lambda row, step: None,
    *,
    predict_tail: bool = False,
) -> tuple[Array, Any]:
    """Filter one series. Returns its log-likelihood, and `keep(row, step)` for every row."""

    def step(carry: tuple[Gaussian, Array, Array], datum: Datum) -> tuple[Any, Any]:
        state, total, lost = carry
        row = system.row(datum)
        result = filter_step(rule, row, state)
        # Kahan's summation: a long series would otherwise lose the digits an optimiser needs.
        term = result.log_likelihood - lost
        new_total = total + term
        lost = lax.stop_gradient((new_total - total) - term)
        return (result.state, new_total, lost), keep(row, result)

    start = system.prior, 0 * system.prior.mean[0], jnp.zeros((), series.ys.dtype)
    (_, total, _), kept = series.scan(step, start, predict_tail=predict_tail)
    return minus_infinity_if_failed(total), kept


@compiled
def total_log_likelihood(problem: Problem, params: Any) -> Array:
    """The log-likelihood of all the problem's series."""

    def one(series: Series) -> Array:
        # The model is built inside, so that `fuse` sees how few the parameters are.
        return sweep(problem.system(params), problem.rule, series)[0]

    return problem.series.total(fuse(one, scalar=True))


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

    run = fuse(lambda series: sweep(system, problem.rule, series, keep, predict_tail=True))
    total, (rows, failed) = run(problem.series)
    return rows, total, first(failed)


def log_likelihood(
    model: Model, params: Any, ys: Any, *, inputs: Any = None, rule: Rule = DEFAULT_RULE
) -> Array:
    """The Gaussian filter's approximation to log p(ys | params).

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: Shape (T, d), or (T,) if d = 1, with NaN for missing entries. Shape (B, T, d) is B
            independent series, padded with NaN.
        inputs: A pytree whose leaves lead with T, or with (B, T). Row k goes with row k of `ys`.
        rule: One of `sj.rules`.

    Returns:
        A scalar. It is -inf if the filter failed, and outside `jit` a warning says why.

    >>> ys = sj.datasets.nile().ys
    >>> print(f"{sj.log_likelihood(sj.models.local_level, {'q': 1469.1, 'r': 15099}, ys):.2f}")
    -644.98
    """
    problem, params = pose(model, params, ys, inputs, rule, pooled=True)
    value = total_log_likelihood(problem, params)
    explain(problem, params, value)
    return value


def filter(
    model: Model, params: Any, ys: Any, *, inputs: Any = None, rule: Rule = DEFAULT_RULE
) -> Filtered:
    """The distribution of each state given the measurements up to its row.

    The arguments are those of `log_likelihood`, for one series.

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
    rows, total, failed = run_filter(problem, params)
    explain(problem, params, total)
    kept = (*rows.state, *rows.predicted, rows.innovations, rows.measurement.cov)
    return Filtered(*trim(problem.series, kept), total, failed)
