"""Dividing by a covariance that may be singular."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg.factor import cholesky, diagonal, log_det, whitener
from sigmajax._linalg.gaussian import Gaussian
from sigmajax._linalg.scaling import flatness


class Factored(NamedTuple):
    """A covariance S = L L', with W the inverse of L."""

    L: Array
    W: Array

    @classmethod
    def of(cls, S: Array) -> "Factored":
        """Factor S, which may be singular."""
        L = cholesky(S)
        return cls(L, whitener(L))

    @classmethod
    def of_noise(cls, S: Array) -> "Factored":
        """Factor S with a wider margin for rounding, for a density that counts S's directions."""
        floor = lax.stop_gradient(jnp.sqrt(flatness(S.dtype) * jnp.abs(diagonal(S))))
        L = cholesky(S, floor=floor)
        L = jnp.where(diagonal(L) <= floor, 0, L)
        return cls(L, whitener(L))

    def divide(self, C: Array) -> Array:
        """C S^-1. Applying W twice keeps digits that an explicit inverse would lose."""
        return (C @ self.W.T) @ self.W

    def singular(self) -> Array:
        """Whether some direction has no variance."""
        return jnp.any(diagonal(self.L) == 0)

    def log_density(self, v: Array, size: Array | int) -> Array:
        """log N(v | 0, S) for `size` observed entries. It is NaN if S is singular."""
        z = self.W @ v
        constant = jnp.asarray(size, v.dtype) * float(np.log(2 * np.pi))
        value = -(constant + log_det(self.L) + z @ z) / 2
        return jnp.where(self.singular(), jnp.nan, value)


def observed_block(S: Array, observed: Array) -> Array:
    """S with its missing entries made independent unit noise, which then drops out of all sums."""
    return jnp.where(observed[:, None] & observed, S, np.eye(len(S), dtype=S.dtype))


def expected_log_density(residual: Gaussian, noise: Array, counted: Array) -> Array:
    """E log N(residual | 0, noise), over the `counted` entries and the directions with variance."""
    S = Factored.of_noise(observed_block(noise, counted))
    W = jnp.where(counted, S.W, 0)
    squares = ((W @ residual.mean) ** 2).sum() + (W @ residual.cov * W).sum()
    constant = counted.sum().astype(W.dtype) * float(np.log(2 * np.pi))
    return -(constant + log_det(S.L) + squares) / 2
