"""The ties that keep linear dynamics stable."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.linalg import solve_triangular

from sigmajax.estimation.parameters._tie import ByAutodiff, Open


def range_of_coefficients(order: int) -> tuple[np.ndarray, np.ndarray]:
    """The bounds on each coefficient of a stationary autoregression: all its roots are 1 or -1."""
    corners = [-np.poly([1] * k + [-1] * (order - k))[1:] for k in range(order + 1)]
    return np.min(corners, 0), np.max(corners, 0)


class Autoregression(ByAutodiff):
    """Its coordinates are the partial autocorrelations, by Durbin and Levinson's recursion."""

    def __init__(self, entries: np.ndarray, fixed: np.ndarray) -> None:
        super().__init__(entries, fixed, (~fixed).sum())
        self.low[:], self.high[:] = -1, 1

    def _forward(self, coordinates: Array, given: Array) -> Array:
        phi = coordinates[:0]
        for r in coordinates:
            phi = jnp.append(phi - r * phi[::-1], r)
        return phi

    def _inverse(self, block: Array) -> Array:
        phi = block
        partial: list[Array] = []
        while len(phi):
            partial.insert(0, r := phi[-1])
            phi = (phi[:-1] + r * phi[:-1][::-1]) / (1 - r**2)
        return jnp.stack(partial)

    def objection(self, block: Any) -> str | None:
        inside = (np.abs(self.inverse(block)) < 1).all()
        return None if inside else "be the coefficients of a stationary autoregression"

    def on_boundary(self, coordinates: Array, at_bound: Array, slopes: Array) -> Array:
        return ~self.fixed & at_bound.any()

    def describe(self, name: str, at_bound: np.ndarray) -> list[str]:
        return [f"{name} has a root on the unit circle."] * bool(at_bound.any())


class StableMatrix(Open):
    """A = B L^-1 for any B, where L L' = I + B B', after Ansley and Kohn.

    Then P = L L' solves P = A P A' + I, which has a positive solution just if A is stable.
    """

    def __init__(self, entries: np.ndarray, fixed: np.ndarray) -> None:
        super().__init__(entries, fixed, (~fixed).sum())

    def _forward(self, coordinates: Array, given: Array) -> Array:
        B = coordinates.reshape(given.shape)
        U = jnp.linalg.qr(jnp.vstack([B.T, jnp.eye(len(B), dtype=B.dtype)]), mode="r")
        return solve_triangular(jnp.sign(jnp.diagonal(U))[:, None] * U, B.T).T

    def _inverse(self, block: Array) -> Array:
        n = len(block)
        equations = jnp.eye(n * n, dtype=block.dtype) - jnp.kron(block, block)
        P = jnp.linalg.solve(equations, jnp.eye(n, dtype=block.dtype).ravel()).reshape(n, n)
        return (block @ jnp.linalg.cholesky(P)).ravel()

    def objection(self, block: np.ndarray) -> str | None:
        inside = np.isfinite(block).all() and np.abs(np.linalg.eigvals(block)).max() < 1
        return None if inside else "have its eigenvalues inside the unit circle"
