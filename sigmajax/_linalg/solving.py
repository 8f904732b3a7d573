"""Dividing by a covariance that may be singular."""

from typing import Any, NamedTuple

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

    @classmethod
    def with_signs(cls, M: Array, signs: np.ndarray) -> "Factored":
        """The factor with M = L diag(signs) L'. A pivot of the wrong sign gives a zero column."""
        sign, size = signs[0], int(np.argmax(signs != signs[0]))
        if not size:
            return cls.of(sign * M)
        first = cls.of(sign * M[:size, :size])
        below = sign * M[size:, :size] @ first.W.T
        rest = cls.with_signs(M[size:, size:] - sign * below @ below.T, signs[size:])
        zero = jnp.zeros_like(below.T)
        L = jnp.block([[first.L, zero], [below, rest.L]])
        return cls(L, jnp.block([[first.W, zero], [-rest.W @ below @ first.W, rest.W]]))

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


def log_norms(variances: Any) -> Array:
    """The log density of each of these Gaussians at its mean."""
    return -(float(np.log(2 * np.pi)) + jnp.log(variances)) / 2


def observed_block(S: Array, observed: Array) -> Array:
    """S, or its diagonal, with the missing entries made independent unit noise."""
    if S.ndim == 1:
        return jnp.where(observed, S, 1)
    return jnp.where(observed[:, None] & observed, S, np.eye(len(S), dtype=S.dtype))


def expected_log_density(residual: Gaussian, noise: Array, counted: Array) -> Array:
    """E log N(residual | 0, noise), over the `counted` entries and the directions with variance.

    Both covariances may be given as their diagonals.
    """
    if noise.ndim == 1:
        R = observed_block(noise, noisy := counted & (noise != 0))
        squares = jnp.where(noisy, residual.mean**2 + residual.cov, 0)
        return jnp.where(counted, log_norms(R) - squares / (2 * R), 0).sum()
    S = Factored.of_noise(observed_block(noise, counted))
    W = jnp.where(counted, S.W, 0)
    squares = ((W @ residual.mean) ** 2).sum() + (W @ residual.cov * W).sum()
    constant = counted.sum().astype(W.dtype) * float(np.log(2 * np.pi))
    return -(constant + log_det(S.L) + squares) / 2
