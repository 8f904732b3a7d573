"""Conditioning a Gaussian x on y = g(x) + noise: the core of the update and of the smoother."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import cholesky, diagonal, flatness, log_det, symmetrize, whitener, with_value
from sigmajax.rules._base import Moments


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
        """The same with a wider margin for rounding, for a density that counts S's directions."""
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


def observed_moments(y: Moments, observed: Array) -> Moments:
    """The moments of g with its missing entries replaced by zero."""
    both = observed[:, None] & observed
    return Moments(
        jnp.where(observed, y.mean, 0),
        jnp.where(both, y.cov, 0),
        jnp.where(observed, y.cross, 0),
        y.root,
        jnp.where(observed[:, None], y.slope, 0),
        jnp.where(both, y.scatter, 0),
        None if y.A is None else jnp.where(observed[:, None], y.A, 0),
    )


def conditional_cov(P: Array, K: Array, y: Moments, noise: Array) -> Array:
    """P - K S K', the covariance of x given y.

    That difference loses every digit by which y is more precise than x, so its value comes from
    Joseph's form, a sum of squares. The difference, which is cheaper, gives the derivatives.
    """
    difference = P - K @ y.cross.T
    P, K, y, noise = lax.stop_gradient((P, K, y, noise))
    n, k = y.root.shape
    left = y.root - K @ y.slope
    from_noise = K @ (y.scatter + noise) @ K.T
    cov = left @ left.T + from_noise
    if k < n:  # The variance of the states that g does not read, given those that it does.
        cov += jnp.pad(P[k:, k:] - y.root[k:] @ y.root[k:].T, ((k, 0), (k, 0)))

    # A state that was measured without noise is left with rounding error, which must be zero:
    # its correlations are arbitrary, and would turn the sigma points.
    eps = 16 * jnp.finfo(P.dtype).eps
    terms = (K * K) @ diagonal(noise)  # These cancel if the noise is singular off its axes.
    noiseless = (terms <= eps**2 * diagonal(P)) | (diagonal(from_noise) <= eps * terms)
    exact = noiseless & (jnp.abs(diagonal(cov)) <= eps * (diagonal(P) + terms))
    return with_value(difference, jnp.where(exact[:, None] | exact, 0, symmetrize(cov)))
