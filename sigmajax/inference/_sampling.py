"""Random paths: from the model, and from the smoother's posterior."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._linalg import cholesky, wrap
from sigmajax._model.checks import check_count
from sigmajax._model.state_space import Model
from sigmajax._problem.arguments import compiled, known
from sigmajax._problem.problem import DEFAULT_RULE, Problem, as_model, as_params, pose, state_space
from sigmajax._problem.series import as_inputs, check_rows
from sigmajax._problem.system import System
from sigmajax._xla import fuse
from sigmajax.inference._failure import explain, first, warn
from sigmajax.inference._smoother import Pairs, smooth_series
from sigmajax.rules._base import Rule


class Simulation(NamedTuple):
    """The result of `simulate`."""

    states: Array
    observations: Array
    initial_state: Array


@compiled
def _simulate(
    key: Array, model: Any, params: Any, inputs: Any, *, steps: int, dtype: Any
) -> tuple[Simulation, Array]:
    system = System.of(state_space(model, params), jax.tree.map(lambda x: x[0], inputs), dtype)
    (m0, P0), keys = system.prior, jax.random.split(key, 3)
    shapes = m0.shape, (steps, len(m0)), (steps, system.d)
    z0, *noise = (jax.random.normal(k, shape, dtype) for k, shape in zip(keys, shapes, strict=True))

    def step(x: Array, row: Any) -> tuple[Array, tuple[Array, Array]]:
        u, (q, r) = row
        x = wrap(system.f(x, u) + cholesky(system.Q(u)) @ q, system.state_angles)
        y = wrap(system.h(x, u) + cholesky(system.R(u)) @ r, system.observation_angles)
        return x, (x, y)

    x0 = wrap(m0 + cholesky(P0) @ z0, system.state_angles)
    xs, ys = lax.scan(step, x0, (inputs, noise))[1]
    return Simulation(xs, ys, x0), first(~jnp.isfinite(jnp.hstack([xs, ys])).all(1))


def simulate(
    key: Array, model: Model, params: Any, steps: int, *, inputs: Any = None
) -> Simulation:
    """Draw `steps` rows from the model. The leaves of `inputs` lead with `steps`.

    Returns:
        `states` (steps, n), `observations` (steps, d) and `initial_state` (n,).

    >>> path = sj.simulate(jax.random.key(0), sj.models.coordinated_turn, {}, 50)
    >>> path.states.shape, path.observations.shape
    ((50, 5), (50, 2))
    """
    steps, inputs = check_count("steps", steps), as_inputs(inputs)
    check_rows(inputs, (steps,), "of the steps")
    params, dtype = as_params(params)
    path, failed = _simulate(key, as_model(model), params, inputs, steps=steps, dtype=dtype)
    if known(failed >= 0):
        warn(
            f"the simulation is not finite at row {failed}. Check that Q, R and P0 are "
            "covariances, and that f and h are defined wherever the state can go."
        )
    return path


@compiled
def _sample_states(
    key: Array, problem: Problem, params: Any, *, samples: int
) -> tuple[Array, Array]:
    system = problem.system(params)
    pairs, total, _ = fuse(lambda s: smooth_series(system, problem.rule, s, True))(problem.series)
    T, n = pairs.later.mean.shape
    noise = jax.random.normal(key, (T + 1, samples, n), total.dtype)

    def back(deviations: Array, row: tuple[Pairs, Array]) -> tuple[Array, Array]:
        pair, z = row
        return deviations @ pair.G.T + z @ cholesky(pair.spread).T, pair.later.mean + deviations

    last = noise[-1] @ cholesky(pairs.later.cov[-1]).T
    paths = lax.scan(back, last, (pairs, noise[:-1]), reverse=True)[1]
    return wrap(paths.swapaxes(0, 1), system.state_angles), total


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
    """Draw whole paths, of shape (samples, T, n), from the smoother's Gaussian posterior.

    The other arguments are those of `smooth`.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> sj.sample_states(jax.random.key(0), sj.models.local_level, params, ys, samples=3).shape
    (3, 100, 1)
    """
    problem, params = pose(model, params, ys, inputs, rule)
    paths, total = _sample_states(key, problem, params, samples=check_count("samples", samples))
    explain(problem, params, total)
    return paths
