"""The states given all the data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.state_space import Model
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._problem.series import Series
from sigmajax._xla import compiled, fuse
from sigmajax.inference.filtering._failure import first
from sigmajax.inference.smoothing._backward import smooth_series
from sigmajax.inference.smoothing._iterating import linearize_if_iterated, with_linearization
from sigmajax.inference.smoothing._precision import Losses, losses, warn_of_failure
from sigmajax.rules._base import Rule


class Smoothed(NamedTuple):
    """The result of `smooth`."""

    means: Array
    covs: Array
    cross_covs: Array
    initial_mean: Array
    initial_cov: Array
    log_likelihood: Array
    failed_step: Array


@compiled
def _smooth(problem: Problem, params: Any) -> tuple[Smoothed, Losses]:
    system = problem.system(params)

    def run(series: Series) -> tuple[Smoothed, Losses]:
        series = with_linearization(system, problem.rule, series, predict_tail=True)
        smoothing = smooth_series(system, problem.rule, series, predict_tail=True)
        (earlier, later, cross, *_), total, failed, *_ = smoothing
        initial = earlier.mean[0], jnp.where(np.diag(system.is_diffuse), jnp.inf, earlier.cov[0])
        return Smoothed(*later, cross, *initial, total, first(failed)), losses(smoothing)

    return problem.series.each(fuse(run))


def smooth(
    model: Model, params: Any, ys: Any, *, inputs: Any = None, rule: Rule = DEFAULT_RULE
) -> Smoothed:
    """The distribution of each state given all the measurements.

    The arguments are those of `log_likelihood`. For pooled series, every result leads with B.

    Returns:
        `means` (T, n) and `covs` (T, n, n); `cross_covs` (T, n, n), whose row k is
        Cov[x_k, x_{k-1}]; `initial_mean` (n,) and `initial_cov` (n, n) of x_0; `log_likelihood`;
        and `failed_step`, the first row that failed or -1.

    >>> result = sj.smooth(sj.models.local_level, {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys)
    >>> print(f"{result.means[0, 0]:.1f}")
    1111.7
    """
    problem, params = build_problem(model, params, ys, inputs, rule)
    problem = linearize_if_iterated(problem, params, predict_tail=True)
    result, lost = _smooth(problem, params)
    warn_of_failure(problem, params, result.log_likelihood, lost)
    return Smoothed(*trim(problem.series, result[:3]), *result[3:])
