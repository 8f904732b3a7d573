"""The states given the data so far, and the likelihood."""

from typing import Any, NamedTuple

from jax import Array

from sigmajax._model.state_space import Model
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._xla import with_own_settings
from sigmajax.inference._runs import Found, filtered, row_terms, run, total_log_likelihood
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


@with_own_settings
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
            independent series, padded with NaN, and so is a list of series of any lengths.
        inputs: A pytree whose leaves lead with T, or with (B, T), or a data frame, or a list of
            these for a list of series. Row k goes with row k of `ys`.
        rule: One of `sj.rules`.
        per_row: Return each row's term, log p(y_k | earlier rows), of shape (T,) or (B, T).

    Returns:
        A scalar. It is -inf if the filter failed, and outside `jit` a warning says why.

    >>> ys = sj.datasets.nile().ys
    >>> print(f"{sj.log_likelihood(sj.models.local_level, {'q': 1469.1, 'r': 15099}, ys):.2f}")
    -644.98
    """
    problem, params = build_problem(model, params, ys, inputs, rule)
    if per_row:
        return run(row_terms, problem, params, fill=0).rows
    return run(lambda *given: Found(total_log_likelihood(*given)), problem, params).log_likelihood


def _shown(problem: Problem, params: Any) -> Found:
    found = filtered(problem, params)
    state, predicted, outlook, _ = found.rows
    return found._replace(rows=(*state, *predicted, outlook.innovation, outlook.y.cov))


@with_own_settings
def filter(
    model: Model, params: Any, ys: Any, *, inputs: Any = None, rule: Rule = DEFAULT_RULE
) -> Filtered:
    """The distribution of each state given the measurements up to its row.

    For pooled series, every result leads with B.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.

    Returns:
        `means` (T, n) and `covs` (T, n, n); `predicted_means` and `predicted_covs`, from before
        each row's measurement; `innovations` (T, d), NaN where `ys` is missing, and
        `innovation_covs` (T, d, d); `log_likelihood`; and `failed_step`, the first row that
        failed or -1.

    >>> result = sj.filter(sj.models.local_level, {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys)
    >>> print(result.means.shape, f"{result.means[-1, 0]:.1f}")
    (100, 1) 798.4
    """
    problem, params = build_problem(model, params, ys, inputs, rule)
    total, kept, failed = run(_shown, problem.with_tail(), params)
    return Filtered._make((*kept, total, failed))
