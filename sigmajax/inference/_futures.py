"""Random futures at given parameters: draw the last state from the filter, and run the model on."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._engines.chain import State
from sigmajax._engines.engine import Engine
from sigmajax._linalg import Gaussian, cholesky, lower_root
from sigmajax._problem.problem import Problem
from sigmajax._system.series import Series
from sigmajax._system.system import System
from sigmajax._xla import choose, tangent_only
from sigmajax.inference._runs import filtered
from sigmajax.inference._sampling import run_model


class SampledForecast(NamedTuple):
    """The result of `sample_forecast`."""

    states: Array
    observations: Array


def before_future(problem: Problem, places: Array) -> Problem:
    """The problem with the future rows at `places` skipped, so that nothing in them can fail."""
    length = places[..., 0].astype(np.int32)
    return problem.with_series(length=length)


def _last_root(engine: Engine, system: System, series: Series) -> Array:
    return lower_root(engine.smooth(system, series).roots.Z[series.length - 1])[0]


def last_states(past: Problem, params: Any) -> tuple[Array, State]:
    """For each series of a problem from `before_future`, its log-likelihood and last belief."""
    found, prior = filtered(past, params), past.system(params).prior
    # The filter's covariances may have rounded away what its roots knew.
    roots = lax.stop_gradient(past.each(_last_root, params)) if past.engine.in_roots else None

    def last(series: Series, states: Gaussian, root: Array | None) -> State:
        begun = series.length > 0
        mean, cov = choose(begun, jax.tree.map(lambda x: x[series.length - 1], states), prior)
        L = cholesky(cov)
        return State(mean, L if root is None else jnp.where(begun, root + tangent_only(L), L))

    return found.log_likelihood, past.series.each(last, found.rows.state, roots)


def draw_future(
    key: Array, problem: Problem, params: Any, places: Array, beliefs: State
) -> SampledForecast:
    """One path for each series. Its noise is the model's own, and not a Gaussian stand-in."""

    def run(series: Series, places: Array, belief: State, key: Array) -> SampledForecast:
        for_start, for_path = jax.random.split(key)
        unit = jax.random.normal(for_start, belief.mean.shape, belief.mean.dtype)
        future = Series(*jax.tree.map(lambda x: jnp.asarray(x)[places], (series.ys, series.inputs)))
        ahead, start = replace(problem, series=future), belief.mean + belief.L @ unit
        path, failed = run_model(for_path, ahead, params, start, noisy=True)
        lost = (failed >= 0) & (np.arange(len(places)) >= failed)[:, None]
        return SampledForecast(*(jnp.where(lost, jnp.nan, x) for x in path[:2]))

    return problem.series.each(run, places, beliefs, problem.series.keys(key))
