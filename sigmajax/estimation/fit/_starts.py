"""Other places to start from: scattered about the user's start, or with other levels of noise."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._xla import compiled, namespace, to_host
from sigmajax.estimation.objective._likelihood import NUDGE
from sigmajax.estimation.objective._objective import Objective

_ABOVE_FIRST_POWER, _ABOVE_SQUARE = 1.2, 2.1
"""Measured powers of a parameter in a noise. A variance has 1 and a standard deviation 2, and the
margins allow for the nudge."""


def scattered(z: Array, toward_bound: Array, count: int) -> Array:
    """z and `count` - 1 points up to a decade from it, in a Latin hypercube that never changes.

    SciPy's hypercube would give other points, and so other optima than released programs get.
    """
    xp, rng = namespace(z), np.random.default_rng(0)
    strata = rng.permuted(np.tile(np.arange(count - 1), (len(z), 1)), axis=1).T
    spread = 2 * (strata + rng.random(strata.shape)) / max(count - 1, 1) - 1
    spread = np.vstack([np.zeros(len(z)), np.log(10) * spread]).astype(z.dtype)
    # A number without bounds may be a logarithm already, so most of its factors are milder.
    scaled = z * xp.exp(spread * np.abs(spread) / float(np.log(10)))
    return xp.where(toward_bound != 0, z + spread, xp.where(z == 0, spread / 2, scaled))


@compiled
def _responses(objective: Objective, z: Array, steps: Array) -> tuple[Array, Array]:
    nudged = z + jnp.vstack([0 * z, jnp.diag(steps)])
    means, noises = jax.vmap(lambda z: objective.likelihood.responses(objective.params(z)))(nudged)
    alone = ((means[1:] == means[0]) | jnp.isnan(means[0])).all(1)
    Q, P0, R = jnp.nan_to_num(noises[1:] - noises[0]).T / steps * alone
    return Q + P0, R


class NoiseParameters(NamedTuple):
    """How the logarithm of each noise changes with each z that changes nothing else."""

    of_state: Array
    of_measurement: Array
    bounded: Array

    @classmethod
    def at(cls, objective: Objective, z: Array) -> "NoiseParameters":
        """Found by trying a small change to each."""
        responses = to_host(_responses(objective, z, NUDGE * objective.size(z)))
        return cls(*responses, objective.layout.bounds.toward_bound(z) != 0)

    def scaled(self, z: Array, state_factor: Any, measurement_factor: Any) -> Array:
        """z with the two noises changed by about these factors."""
        xp, measures = namespace(z), self.of_measurement != 0
        response = xp.where(measures, self.of_measurement, self.of_state)
        change = xp.log(xp.where(measures, measurement_factor, state_factor))
        # A noise is a power of its parameter, at most the square, or else the exponential of it.
        power = xp.where(self.bounded, response, response * z)
        shift = xp.sign(power) * change / xp.where(xp.abs(power) > _ABOVE_FIRST_POWER, 2, 1)
        is_power = (power > 0) & (power < _ABOVE_SQUARE)
        free = xp.where(is_power, z * xp.exp(shift), z + xp.sign(response) * change / 2)
        return xp.where(self.bounded, z + shift, free)
