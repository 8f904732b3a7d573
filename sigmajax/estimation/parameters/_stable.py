"""The ties that keep linear dynamics stable."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import precision
from sigmajax.estimation.parameters._tie import ByAutodiff, Open

_HALVINGS = 64
"""Of a bracket or an exponent: enough for every digit."""

_MARGIN_DIGITS = 0.5
"""The share of the digits by which eigenvalues stay inside. Nearer, the slopes would be noise."""

_PAST_THE_MARGIN = 1.01
"""Coordinates so much longer than those of their own matrix have been cut back to that margin."""

_NEAR_THE_CIRCLE = 0.99
"""A fit that stalls on an edge of the boundary leaves the eigenvalues this large."""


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


def _barrier(A: Array) -> Array:
    """Minus the sum of log(1 - a b) over all pairs of eigenvalues, which no change of units alters.

    It is also the sum of tr(A^k)^2 / k, so it grows along every ray from 0, up to the unit circle.
    """
    return -jnp.linalg.slogdet(jnp.eye(A.size, dtype=A.dtype) - jnp.kron(A, A))[1]


def _spectral_radius(B: Array) -> Array:
    """As the k-th root of the size of B^k. Unlike `eigvals` that runs on every device."""

    def square(power: Array, _: None) -> tuple[Array, Array]:
        size = jnp.maximum(jnp.abs(power).max(), np.finfo(B.dtype).tiny)
        return (power / size) @ (power / size), jnp.log(size)

    logs = lax.scan(square, B, length=_HALVINGS)[1]
    return jnp.exp(logs @ 0.5 ** np.arange(_HALVINGS, dtype=B.dtype))


@jax.custom_jvp
def _shrinkage(B: Array) -> Array:
    """The t for which t B is stable, and t (1 + barrier(t B)) = 1."""

    def halve(_: int, bracket: Array) -> Array:
        t = bracket.mean()
        return bracket.at[1 - (t * (1 + _barrier(t * B)) < 1)].set(t)

    highest = jnp.minimum((1 - precision(B.dtype, _MARGIN_DIGITS)) / _spectral_radius(B), 1)
    return lax.fori_loop(0, _HALVINGS, halve, jnp.stack([0 * highest, highest]))[0]


@_shrinkage.defjvp
def _shrinkage_changes(operands: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    (B,), t = operands, _shrinkage(*operands)
    barrier, normal = jax.value_and_grad(_barrier)(t * B)
    slopes = -(t**2) * normal / (1 + barrier + jnp.vdot(normal, t * B))
    return t, jnp.vdot(slopes, *tangents)


class StableMatrix(Open):
    """Its coordinates are A (1 + barrier(A)): each ray of stable matrices, stretched to infinity.

    They have the units of the entries, and the way to the boundary is straight.
    """

    has_creases = True

    def __init__(self, entries: np.ndarray, fixed: np.ndarray) -> None:
        super().__init__(entries, fixed, (~fixed).sum())

    def _matrix(self, coordinates: Array) -> Array:
        B = coordinates.reshape(self.entries.shape)
        return _shrinkage(B) * B

    def _forward(self, coordinates: Array, given: Array) -> Array:
        return self._matrix(coordinates)

    def _inverse(self, block: Array) -> Array:
        return (block * (1 + _barrier(block))).ravel()

    def _outward(self, coordinates: Array) -> tuple[Array, Array]:
        """The rate of flattening along the ray, and the share of the ray in each coordinate."""
        A, one = self._matrix(coordinates), jnp.ones((), coordinates.dtype)
        slope, curvature = jax.value_and_grad(jax.grad(lambda t: t * (1 + _barrier(t * A))))(one)
        normal = jax.grad(_barrier)(A).ravel()
        along = normal @ coordinates
        return curvature * (1 + _barrier(A)) / slope**2, jnp.where(along > 0, normal / along, 0)

    def _flattening(self, coordinates: Array, directions: Array) -> Array:
        rate, share = self._outward(coordinates)
        return rate * share @ directions

    def _bend(self, coordinates: Array, gradient: Array) -> Array:
        """Past the margin there is nothing to gain, so the way on is barred."""
        (rate, share), push = self._outward(coordinates), gradient @ coordinates
        longest = _PAST_THE_MARGIN * jnp.abs(self._inverse(self._matrix(coordinates))).max()
        curvature = jnp.where(jnp.abs(coordinates).max() > longest, rate**2, rate * push)
        return jnp.outer(jnp.where(push > 0, curvature, 0) * share, share)

    def objection(self, block: np.ndarray) -> str | None:
        inside = np.isfinite(block).all() and np.abs(np.linalg.eigvals(block)).max() < 1
        return None if inside else "have its eigenvalues inside the unit circle"

    def on_boundary(self, coordinates: Array, at_bound: Array, slopes: Array) -> Array:
        return ~self.fixed & at_bound.any()

    def obstacles(self, name: str, block: np.ndarray) -> list[str]:
        values = np.linalg.eigvals(np.nan_to_num(block))
        if (np.abs(values) > _NEAR_THE_CIRCLE).sum() < 2:
            return []
        return [
            f"{name} has several eigenvalues near the unit circle, where sj.stable has an edge "
            "that a fit may not follow. Leave the constraint out, or start the states from "
            "sj.stationary."
        ]
