"""What the later data say of each state, by the adjoints of Bryson and Frazier.

A vector r and a matrix N move a belief N(m, P) to N(m + P r, P - P N P). That subtraction can lose
every digit, so the smoother takes no value from it. But it has the derivatives of the smoothed
states even at a singular covariance, and it gives the noises, where nothing is subtracted.
"""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._engines.links import Link
from sigmajax._linalg import HALF_THE_DIGITS, Gaussian, diagonal, precision, symmetrize, whitener


def basis(L: Array) -> Array:
    """A unit triangle in whose coordinates the covariance L L' is about diagonal.

    There N keeps its digits along a wide direction, where it is tiny. Any basis is as right.
    """
    L = lax.stop_gradient(L)
    regular = diagonal(L) ** 2 > precision(L.dtype, 2 * HALF_THE_DIGITS) * (L**2).sum(1)
    return jnp.where(regular, L / jnp.where(regular, diagonal(L), 1), np.eye(len(L), dtype=L.dtype))


class Adjoint(NamedTuple):
    """The r and N of a filtered state, in the coordinates W x."""

    r: Array
    N: Array
    W: Array

    @classmethod
    def none(cls, L: Array) -> "Adjoint":
        """The adjoint of the last state, which has this factor and no later data."""
        return cls(jnp.zeros_like(L[0]), jnp.zeros_like(L), whitener(basis(L)))

    def later(self, X: Array) -> Gaussian:
        """X' r and X' N X."""
        X = self.W @ X
        return Gaussian(self.r @ X, X.T @ self.N @ X)

    def later_each(self, X: Array) -> tuple[Array, Array]:
        """The same with only the diagonal. See `Later`."""
        X = self.W @ X
        return self.r @ X, (self.N @ X * X).sum(0)

    def with_row(self, link: Link, X: Array) -> Gaussian:
        """As `later` with this row's measurement too, so X is a covariance with the prediction."""
        own, gained = (evidence := link.evidence).seen(X)
        mean, cov = self.later(X - gained)
        return Gaussian(evidence.pull @ own + mean, own.T * evidence.weights @ own + cov)

    def earlier(self, link: Link, L: Array) -> "Adjoint":
        """The adjoint of the state before this row, which has the factor L."""
        B = basis(L)
        r, N = self.with_row(link, link.A @ B)
        # For a known state with unstable dynamics it grows without bound, and only meets zeros.
        idle = (diagonal(link.filtered.cov) == 0) & (diagonal(N) > jnp.finfo(N.dtype).max ** 0.5)
        N = jnp.where(idle[:, None] | idle, 0, symmetrize(N))
        return Adjoint(jnp.where(idle, 0, r), N, whitener(B))
