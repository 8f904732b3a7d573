"""The states given all the data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import Gaussian, wrap
from sigmajax._model.state_space import Model
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._problem.series import Datum, Series
from sigmajax._xla import compiled, fuse, with_own_settings
from sigmajax.inference.filtering._failure import first
from sigmajax.inference.smoothing._backward import smooth_series
from sigmajax.inference.smoothing._iterating import linearize_if_iterated, with_linearization
from sigmajax.inference.smoothing._precision import Losses, losses, warn_of_failure
from sigmajax.noise._counts import LOG_OF_ZERO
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


class SmoothedSignal(NamedTuple):
    """The result of `smooth_signal`."""

    means: Array
    covs: Array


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


def _smooth_and_warn(problem: Problem, params: Any) -> Smoothed:
    problem = linearize_if_iterated(problem, params, predict_tail=True)
    result, lost = _smooth(problem, params)
    warn_of_failure(problem, params, result.log_likelihood, lost)
    return result


@with_own_settings
def smooth(
    model: Model, params: Any, ys: Any, *, inputs: Any = None, rule: Rule = DEFAULT_RULE
) -> Smoothed:
    """The distribution of each state given all the measurements.

    For pooled series, every result leads with B.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.

    Returns:
        `means` (T, n) and `covs` (T, n, n); `cross_covs` (T, n, n), whose row k is
        Cov[x_k, x_{k-1}]; `initial_mean` (n,) and `initial_cov` (n, n) of x_0; `log_likelihood`;
        and `failed_step`, the first row that failed or -1.

    >>> result = sj.smooth(sj.models.local_level, {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys)
    >>> print(f"{result.means[0, 0]:.1f}")
    1111.7
    """
    problem, params = build_problem(model, params, ys, inputs, rule)
    result = _smooth_and_warn(problem, params)
    return Smoothed(*trim(problem.series, result[:3]), *result[3:])


@compiled
def _signal(problem: Problem, params: Any, states: Gaussian) -> SmoothedSignal:
    system = problem.system(params)

    def at(_: None, datum: Datum, state: Gaussian) -> tuple[None, SmoothedSignal]:
        h = system.measurement(datum.u)[0]
        mean, cov = problem.rule._moments(h, state)[:2]
        mean = jnp.where(mean <= LOG_OF_ZERO, -np.inf, mean) if system.models else mean
        known = (jnp.where(datum.active, x, jnp.nan) for x in (wrap(mean, h.angles), cov))
        return None, SmoothedSignal(*known)

    def run(series: Series, states: Gaussian) -> SmoothedSignal:
        return series.scan(at, None, states, predict_tail=True)[1]

    return problem.series.each(fuse(run), states)


@with_own_settings
def smooth_signal(
    model: Model, params: Any, ys: Any, *, inputs: Any = None, rule: Rule = DEFAULT_RULE
) -> SmoothedSignal:
    """The distribution of h(x_k, u_k) given all the measurements: the fitted curve, and its band.

    It fills the gaps too. It leaves out the measurement noise, and for counts it is on the scale
    of their link.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, with NaN for those to be filled in.
        inputs: A row for each row of `ys`.
        rule: One of `sj.rules`.

    Returns:
        `means` (T, d) and `covs` (T, d, d), which lead with B for pooled series. They are NaN where
        h reads an input that is.

    >>> ys = sj.datasets.nile().ys.copy()
    >>> ys[50] = float("nan")
    >>> signal = sj.smooth_signal(sj.models.local_level, {"q": 1469.1, "r": 15099}, ys)
    >>> print(f"{signal.means[50, 0]:.0f} +- {signal.covs[50, 0, 0] ** 0.5:.0f}")
    841 +- 52
    """
    problem, params = build_problem(model, params, ys, inputs, rule)
    states = Gaussian(*_smooth_and_warn(problem, params)[:2])
    return trim(problem.series, _signal(problem, params, states))
