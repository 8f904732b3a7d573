"""One step of classical Runge-Kutta, for a path and for the noise that it gathers."""

from collections.abc import Callable
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import product, symmetrize

Field: TypeAlias = Callable[[Array, Any], Array]
"""A function of the state and of the share of the step that has passed."""


def runge_kutta(rate: Field, x: Array, h: Array) -> tuple[Array, tuple[Array, ...]]:
    """The state after a step of length h, and the four states at which the rate was taken."""
    k1 = rate(x, 0.0)
    k2 = rate(x2 := x + h / 2 * k1, 0.5)
    k3 = rate(x3 := x + h / 2 * k2, 0.5)
    k4 = rate(x4 := x + h * k3, 1.0)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4), (x, x2, x3, x4)


def path_noise(
    rate: Field,
    jacobian: Field,
    diffusion: Callable[[Array, float, Array], Array],
    x: Array,
    Q: Array,
    h: Array,
) -> tuple[Array, Array]:
    """A step of dx/dt = rate and dQ/dt = J Q + Q J' + D, of fourth order.

    Runge-Kutta on Q itself could leave it indefinite. Here Simpson's rule adds up the noise of the
    step's start, middle and end, each carried to the end, so every term is semi-definite.
    `diffusion` is also given the spread about the path.
    """
    end, (x1, x2, x3, x4) = runge_kutta(rate, x, h)
    J1, J2, J3, J4 = jax.vmap(jacobian)(
        jnp.stack([x1, x2, x3, x4]), np.array([0, 0.5, 0.5, 1], x.dtype)
    )
    identity = np.eye(len(x), dtype=x.dtype)

    K2 = J2 + h / 2 * product(J2, J1)
    K3 = J3 + h / 2 * product(J3, K2)
    F = identity + h / 6 * (J1 + 2 * K2 + 2 * K3 + J4 + h * product(J4, K3))

    middle = (J2 + J3) / 2  # From here to the end, by Kutta's method of third order.
    late = (6 * middle + 3 * J4 - J1) / 8
    late += h / 4 * product(late, middle)
    G = identity + h / 12 * (middle + 4 * late + J4 + h / 2 * product(J4, 2 * late - middle))

    D1 = diffusion(x1, 0.0, Q)
    growth = 2 * symmetrize(J1 @ Q) + D1
    D2, D3 = diffusion((x2 + x3) / 2, 0.5, Q + h / 2 * growth), diffusion(end, 1.0, Q + h * growth)
    return end, product(F, Q + h / 6 * D1, F.T) + 2 * h / 3 * product(G, D2, G.T) + h / 6 * D3
