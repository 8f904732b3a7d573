"""The states given all the data."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._beliefs import Dense, Rooted
from sigmajax._engines.engine import Engine
from sigmajax._engines.results import first
from sigmajax._linalg import Root
from sigmajax._model.state_space import Model
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import System
from sigmajax._xla import is_eager, with_own_settings
from sigmajax.inference._runs import Found, run
from sigmajax.inference.failures._smoothed import warn_of_cancellation, warn_of_weights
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


def _smooth(engine: Engine, system: System, series: Series) -> Found:
    smoothing = engine.smooth(system, series)
    (earlier, later, cross, *_), total, failed, *_ = smoothing
    initial = earlier.mean[0], jnp.where(np.diag(system.is_diffuse), jnp.inf, earlier.cov[0])
    return Found(total, (*later, cross), (initial, first(failed), smoothing.roots))


def _smoothed(problem: Problem, params: Any) -> Found:
    found = problem.each(_smooth, params)
    if is_eager(found):
        warn_of_weights(problem, "state", found.log_likelihood, *found.rows[:2])
        warn_of_cancellation(problem, found.rows[1], found.rest[2])
    return found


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
    total, rows, (initial, failed, _) = run(_smoothed, problem.with_tail(), params)
    return Smoothed._make((*rows, *initial, total, failed))


def _signal(engine: Engine, system: System, series: Series, *states: Array) -> SmoothedSignal:
    """From the states' roots, since a signal may be known far better than any state is."""
    exact = system.measurement.h.affine or engine.rule._has_roots(len(system.prior.mean))

    def at(_: None, datum: Datum, mean: Array, cov: Array, root: Array) -> tuple[None, Any]:
        state = Rooted(mean, Root.of(cov, root)) if exact else Dense(mean, cov)
        signal = system.measurement.at(datum.u).signal(engine.rule, state)
        return None, SmoothedSignal(*(jnp.where(datum.active, x, jnp.nan) for x in signal))

    return series.scan(at, None, *states)[1]


def _smoothed_signal(problem: Problem, params: Any) -> Found:
    found = _smoothed(problem, params)
    signal = problem.each(_signal, params, *found.rows[:2], found.rest[2].Z)
    if is_eager(signal):
        warn_of_weights(problem, "signal", found.log_likelihood, *signal)
    return found._replace(rows=signal)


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
    return run(_smoothed_signal, problem.with_tail(), params).rows
