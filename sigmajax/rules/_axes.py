"""Products with the unit points. At order 3 those lie on the axes, and only pick out columns."""

import jax.numpy as jnp
import numpy as np
from jax import Array


def on_axes(xi: np.ndarray) -> bool:
    """Whether the columns are any zeros, and then r times -e_1, ..., -e_k, e_k, ..., e_1."""
    k, N = xi.shape
    axes = np.hstack([np.zeros((k, max(N - 2 * k, 0))), -np.eye(k), np.eye(k)[:, ::-1]])
    return k > 0 and np.array_equal(xi, xi[0, -1] * axes)


def spread(A: Array, xi: np.ndarray) -> Array:
    """A @ xi."""
    if not on_axes(xi):
        return A @ xi
    (k, N), r = xi.shape, xi[0, -1]
    return jnp.hstack([*[jnp.zeros_like(A[:, :1])] * (N - 2 * k), -r * A, r * A[:, ::-1]])


def collect(Y: Array, xi: np.ndarray) -> Array:
    """Y @ xi'."""
    if not on_axes(xi):
        return Y @ xi.T
    k, r = len(xi), xi[0, -1]
    return r * (Y[:, -k:][:, ::-1] - Y[:, -2 * k : -k])
