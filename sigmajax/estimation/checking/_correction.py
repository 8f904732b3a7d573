"""Move an estimate to the exact maximum, by Newton steps along the particles' gradient."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._problem.problem import Problem
from sigmajax._xla import compiled, doing, each, namespace, to_host, while_loop
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.results._fit import Fit
from sigmajax.inference.particles._comparison import PARTICLES, RUNS
from sigmajax.inference.particles._guide import Guide, guides_without
from sigmajax.inference.particles._particles import estimates

_NUDGE = 0.05
"""Standard errors, over which the guide is differenced."""

_LONGEST_STEP, _MOST_STEPS = 2, 8
"""Standard errors, and steps. The curvature is the rule's, which holds only near its estimate."""

_SHORT_STEP = 0.1
"""Standard errors. After a shorter step, what is left to go is a small share of that."""


class Correction(NamedTuple):
    """The entries of the corrected estimate, with their Monte Carlo errors."""

    vector: Array
    errors: Array
    arrived: Array
    """Whether the last step was short, or no longer than its own error."""


@compiled
def _slopes(
    key: Array,
    problem: Problem,
    objective: Objective,
    z: Array,
    axes: Array,
    psi: Guide,
    nudged: Guide,
) -> Array:
    """(runs, p), along the axes. The guide follows the parameters, which removes most of the noise.

    The gradient is consistent however the guide moves, so a difference serves for its derivative.
    """

    def value(key: Array, step: Array) -> Array:
        params = objective.params(z + axes @ step)
        moved = jax.tree.map(lambda a, b: a + jnp.tensordot(step, b - a, 1) / _NUDGE, psi, nudged)
        run = estimates(key[None], problem, params, moved, particles=PARTICLES, proposal="guided")
        return run.terms.sum() + objective.prior_of(params)

    slope = jax.grad if problem.model.reverse else jax.jacfwd
    keys = jax.random.split(key, (3, RUNS))[2]  # The comparison has used the others.
    return lax.map(lambda key: slope(partial(value, key))(jnp.zeros_like(z)), keys)


def correct(
    key: Array, problem: Problem, objective: Objective, fit: Fit, outliers: Array
) -> Correction:
    """From the fit's estimate. The guide leaves out the rows that are `outliers`."""
    assert fit._verdict is not None
    start, root = to_host((fit._z, fit._verdict.root))
    axes = objective.free_directions(start, root)  # type: ignore[arg-type]
    xp = namespace(axes, outliers, objective.given)

    def guide_at(z: Array) -> Guide:
        params = jax.tree.leaves(objective.params(z))
        return to_host(guides_without(problem, params, outliers))

    def newton_step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, z, *_ = state
        found = each(guide_at, z + xp.vstack([0 * z, _NUDGE * axes.T]))
        psi, nudged = (jax.tree.map(lambda x, i=i: x[i], found) for i in (0, slice(1, None)))
        slopes = to_host(_slopes(key, problem, objective, z, axes, psi, nudged))
        step = slopes.mean(0)
        noise, length = (slopes - step).T / (RUNS * (RUNS - 1)) ** 0.5, xp.linalg.norm(step)
        arrived = length < _SHORT_STEP + 2 * xp.linalg.norm(noise)
        return count + 1, z + axes @ step / xp.maximum(length / _LONGEST_STEP, 1), noise, arrived

    def goes_on(state: tuple[Array, ...]) -> Array:
        count, z, _, arrived = state
        return ~arrived & (count < _MOST_STEPS) & xp.isfinite(z).all()

    first = (
        xp.int32(0),
        xp.asarray(start),
        xp.zeros((len(axes), RUNS), axes.dtype),
        xp.asarray(False),
    )
    with doing("correcting the estimate"), np.errstate(all="ignore"):
        _, z, noise, arrived = while_loop(goes_on, newton_step, first)
    errors = xp.linalg.norm(objective.jacobian(z) @ axes @ noise, axis=1)
    return Correction(objective.vector(z), errors, arrived)
