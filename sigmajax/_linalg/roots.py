"""A covariance that is held as a root, and still has its derivatives where it is singular.

A root has none in a direction that raises its rank. So the covariance is Z Z' + E, where E is zero
and only carries such derivatives. With E beside it a root can be rotated by a constant matrix, so
no rotation is ever differentiated. All of this is exact in derivatives of any order.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from sigmajax._linalg.factor import cholesky, diagonal, whitener
from sigmajax._linalg.rotations import lower_root, rounding_of
from sigmajax._xla import tangent_only


class Root(NamedTuple):
    """Z (n, m), with a column for each independent unit noise, and E (n, n)."""

    Z: Array
    E: Array

    @classmethod
    def of(cls, P: Array, L: Array | None = None) -> "Root":
        """The root of P, of which a root L may be known."""
        L = cholesky(lax.stop_gradient(P)) if L is None else lax.stop_gradient(L)
        return cls(L, tangent_only(P))

    @classmethod
    def by_factor(cls, P: Array, L: Array, flat: Array) -> "Root":
        """For a factor L that has all the derivatives of P but in its `flat` rows and columns.

        The derivatives of a wide variance keep their digits only in this form.
        """
        return cls(L, tangent_only(jnp.where(flat[:, None] | flat, P - L @ L.T, 0)))

    @property
    def cov(self) -> Array:
        """The covariance."""
        return self.Z @ self.Z.T + self.E

    @property
    def sds(self) -> Array:
        """The standard deviations, without derivatives."""
        return jnp.sqrt((lax.stop_gradient(self.Z) ** 2).sum(1))

    def mapped(self, times_A: Callable[[Array], Array]) -> "Root":
        """The root of A x."""
        return Root(times_A(self.Z), tangent_only(times_A(times_A(tangent_only(self.E)).T)))

    def part(self, rows: slice) -> "Root":
        """The root of some entries."""
        return Root(self.Z[rows], self.E[rows, rows])

    def plus(self, noise: "Root") -> "Root":
        """The root with an independent noise added to its leading entries."""
        more = len(self.Z) - len(noise.Z)
        Z = jnp.hstack([self.Z, jnp.pad(noise.Z, ((0, more), (0, 0)))])
        return Root(Z, self.E + jnp.pad(noise.E, (0, more)))

    def followed_by(self, other: "Root") -> "Root":
        """The root of these entries, and then of independent ones."""
        return Root(*map(block_diag, self, other))

    def without_rounding(self, sizes: Array) -> "Root":
        """With zero for each entry that is only the rounding of terms of these sizes."""
        cancelled = (self.sds <= rounding_of(sizes))[:, None]
        return Root(self.Z - lax.stop_gradient(jnp.where(cancelled, self.Z, 0)), self.E)

    def triangular(self) -> "Root":
        """The root whose Z is the Cholesky factor in its value, though not in its derivatives."""
        L, U = lower_root(lax.stop_gradient(self.Z))
        # The change is turned one direction after another, as the rows were, so U may be skew.
        overlaps = np.eye(len(U), dtype=U.dtype) + jnp.tril(U @ U.T, -1)
        U = whitener(overlaps) @ U
        before = tangent_only(self.Z)
        after = tangent_only(turned := before @ U.T)
        return Root(L + after, tangent_only(self.E + before @ before.T - turned @ turned.T))

    def factor(self, k: int, floor: Array | None = None) -> Array:
        """`cholesky(cov, k, floor)`, of a `triangular` root.

        A change within the triangle is already the factor's. Only the rest is rotated, in the
        coordinates in which the covariance is the identity, so no wide variance has to cancel.
        """
        (n, m), value, E = self.Z.shape, lax.stop_gradient(self.Z), tangent_only(self.E)
        has_pivot = diagonal(value)[:k] > (0 if floor is None else floor)
        within = np.tri(n, m, dtype=bool) & jnp.pad(has_pivot, (0, m - k))
        L, change = jnp.where(within, self.Z, value), tangent_only(jnp.where(within, 0, self.Z))
        regular = jnp.where(has_pivot, L[:, :k], 0)
        W = whitener(regular[:k])
        half = change @ (W @ L[:k]).T + (L + change) @ (W @ change[:k]).T + E[:, :k] @ W.T
        # Of its two equal triangles, the upper is rounded as what it has to cancel in `half` is.
        near_identity = cholesky(np.eye(k, dtype=L.dtype) + tangent_only((W @ half[:k]).T))
        moved = (regular + tangent_only(half)) @ whitener(near_identity).T
        return value[:, :k] + tangent_only(jnp.tril(moved))
