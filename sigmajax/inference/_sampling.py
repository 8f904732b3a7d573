"""Random paths: from the model, and from the smoother's posterior."""

import math
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._engines.chain import Chain, chain, deviations
from sigmajax._engines.engine import Engine
from sigmajax._engines.results import first
from sigmajax._linalg import cholesky, wrap
from sigmajax._model.checks import as_array, warn
from sigmajax._model.state_space import Model
from sigmajax._options import check_count, check_size
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import (
    DEFAULT_RULE,
    Problem,
    build_problem,
    build_problem_without_data,
)
from sigmajax._system.series import Series
from sigmajax._system.system import System
from sigmajax._xla import compiled, fuse, known, to_host, with_own_settings
from sigmajax.inference._runs import Found, run
from sigmajax.rules._base import Rule

_START_STREAM = 2**32 - 1
"""Folded into a key, it gives one that no other draw from that key has used."""


class Simulation(NamedTuple):
    """The result of `simulate`."""

    states: Array
    observations: Array
    initial_state: Array


def _for_drawing(key: Array, problem: Problem) -> Problem:
    """Only with JAX's default generator are the first draws the same however many follow."""
    default = jax.config.jax_threefry_partitionable and "threefry" in str(jax.random.key_impl(key))  # type: ignore[attr-defined]
    return problem if default else problem.unpadded()


@compiled
def run_model(
    key: Array, problem: Problem, params: Any, start: Array | None, *, noisy: bool
) -> tuple[Simulation, Array]:
    """One path from `start` or from the prior, and its first row that is not finite."""
    system, blank, inputs = problem.system(params), problem.series.ys, problem.series.inputs
    (m0, P0), keys = system.prior, jax.random.split(key, 3)
    shapes = m0.shape, (len(blank), system.transition.Q.size), blank.shape
    z0, *noise = (jax.random.normal(k, s, m0.dtype) for k, s in zip(keys, shapes, strict=True))

    def step(x: Array, row: Any) -> tuple[Array, tuple[Array, Array]]:
        u, (q, r), k = row
        move, measurement = system.transition.at(u).move(x), system.measurement.at(u)
        x = wrap(move.end(q) if noisy else move.mean, system.angles)
        key = jax.random.fold_in(keys[2], k)
        y = measurement.draw(x, r, key) if noisy else measurement.centre(x)
        return x, (x, wrap(y, measurement.h.angles))

    x0 = (m0 + cholesky(P0) @ z0 if noisy else m0) if start is None else start.astype(m0.dtype)
    x0 = wrap(x0, system.angles)
    xs, ys = lax.scan(step, x0, (inputs, noise, jnp.arange(len(blank))))[1]
    given = jnp.arange(len(xs)) < problem.series.rows()
    failed = given & ~jnp.isfinite(jnp.hstack([xs, ys])).all(1)
    return Simulation(xs, ys, x0), first(failed)


@with_own_settings
def simulate(
    key: Array | None,
    model: Model,
    params: Any,
    steps: int,
    *,
    inputs: Any = None,
    initial_state: Any = None,
    noise: bool = True,
) -> Simulation:
    """Draw states and measurements from the model.

    Args:
        key: A random key. It may be None if `noise` is False.
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        steps: The number of rows.
        inputs: A pytree whose leaves lead with `steps`, or a data frame.
        initial_state: The x_0 (n,) to start from. By default it is drawn, or is m0 without `noise`.
        noise: If False, the path is that of f alone, and the observations are their means.

    Returns:
        `states` (steps, n), `observations` (steps, d) and `initial_state` (n,).

    >>> path = sj.simulate(jax.random.key(0), sj.models.coordinated_turn, {}, 50)
    >>> path.states.shape, path.observations.shape
    ((50, 5), (50, 2))
    """
    problem, params = build_problem_without_data(model, params, check_count("steps", steps), inputs)
    if key is None and noise:
        raise TypeError("key must be a random key, unless noise=False.")
    key = jax.random.key(0) if key is None else key
    problem = _for_drawing(key, problem)
    start = None if initial_state is None else as_array("initial_state", initial_state).ravel()
    if start is not None and start.size != problem.model.n:
        raise ValueError(f"initial_state must have shape ({problem.model.n},), got {start.shape}.")
    if start is None:
        problem.model.require_proper_start("simulate", "Give it an initial_state.")
    if noise:
        problem.model.require_draws("simulate")
    path, failed = run_model(key, problem, params, start, noisy=bool(noise))
    if known(to_host(failed) >= 0):
        warn(
            f"the simulation is not finite at row {failed}. Check that Q, R and P0 are "
            "covariances, and that f and h are defined wherever the state can go."
        )
    return Simulation(*trim(problem.series, path[:2]), path.initial_state)


def _posterior(engine: Engine, system: System, series: Series) -> tuple[Array, Chain, Any, Array]:
    smoothing = engine.smooth(system, series)
    _, backward = chain(series, system.prior, smoothing.links, system.angles, constant=False)
    return smoothing.pairs.later.mean, backward, smoothing.from_start, smoothing.log_likelihood


@compiled
def _sample_states(key: Array, problem: Problem, params: Any, *, samples: int) -> Found:
    system = problem.system(params)

    def draw(series: Series, key: Array) -> Found:
        posterior = fuse(partial(_posterior, problem.engine, system))
        means, backward, from_start, total = posterior(series)
        T, n = means.shape
        noise = jax.random.normal(key, (T + 1, samples, n), total.dtype)
        paths = means + deviations(series, backward, noise).swapaxes(0, 1)
        if from_start is not None:
            shape = samples, from_start.shape[2]
            starts = jax.random.normal(jax.random.fold_in(key, _START_STREAM), shape, total.dtype)
            paths += jnp.einsum("kiq,sq->ski", from_start, starts)
        return Found(total, wrap(paths, system.angles))

    return problem.series.each(draw, problem.series.keys(key))


@with_own_settings
def sample_states(
    key: Array,
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    samples: int = 1,
) -> Array:
    """Draw whole paths of the state from the smoother's Gaussian posterior.

    Args:
        key: A random key.
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        samples: The number of paths.

    Returns:
        An array (samples, T, n), or (B, samples, T, n) for pooled series.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> sj.sample_states(jax.random.key(0), sj.models.local_level, params, ys, samples=3).shape
    (3, 100, 1)
    """
    problem, params = build_problem(model, params, ys, inputs, rule)
    samples, rows = check_count("samples", samples), math.prod(problem.series.ys.shape[:-1])
    check_size("samples", samples, rows * problem.model.n)
    draw = partial(_sample_states, key, samples=samples)
    return run(draw, _for_drawing(key, problem).with_tail(), params, axis=1).rows
