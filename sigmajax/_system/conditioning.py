"""Conditioning a Gaussian x on y = g(x) + noise: the core of the update and of the smoother."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import (
    Gaussian,
    checked,
    cholesky,
    diagonal,
    flatness,
    log_det,
    symmetrize,
    whitener,
    with_value,
    without,
)
from sigmajax.rules._base import Moments, Rule
from sigmajax.rules._integrand import Integrand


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


def guarded(rule: Rule, g: Integrand, cov: Array, dimension: int) -> Array:
    """NaN for an indefinite covariance. With positive weights only rounding could make one."""
    return checked(cov) if not g.affine and rule._has_negative_weights(dimension) else cov


def observed_moments(y: Moments, observed: Array) -> Moments:
    """The moments of g with its missing entries replaced by zero."""
    both = observed[:, None] & observed
    slope, A = jax.tree.map(lambda x: jnp.where(observed[:, None], x, 0), (y.slope, y.A))
    return Moments(
        jnp.where(observed, y.mean, 0),
        jnp.where(both, y.cov, 0),
        jnp.where(observed, y.cross, 0),
        jnp.where(both, y.scatter, 0),
        y.root,
        slope,
        A,
    )


def _by_points(P: Array, K: Array, y: Moments, noise: Array) -> tuple[Array, Array]:
    """Joseph's form as a sum of squares, and its diagonal."""
    (n, k), left = y.root.shape, y.root - K @ y.slope
    cov = left @ left.T + K @ noise @ K.T
    if k < n:  # The variance of the states that g does not read, given those that it does.
        cov += jnp.pad(P[k:, k:] - y.root[k:] @ y.root[k:].T, ((k, 0), (k, 0)))
    return symmetrize(cov), diagonal(cov)


def _by_matrix(difference: Array, K: Array, A: Array, noise: Array) -> tuple[Array, Array]:
    """Joseph's form as a correction: the exact result times A' is K times the noise."""
    error = difference[:, : A.shape[1]] @ A.T - K @ noise
    return difference - (error @ K.T + K @ error.T) / 2, diagonal(difference) - (error * K).sum(1)


def conditional_cov(P: Array, S: Factored, K: Array, y: Moments, noise: Array) -> Array:
    """P - K S K', the covariance of x given y.

    That difference loses every digit by which y is more precise than x, so its value comes from
    Joseph's form. The difference, which is cheaper, gives the derivatives.
    """
    explained = y.cross @ S.W.T
    difference = P - explained @ explained.T
    P, K, y, noise, rough = lax.stop_gradient((P, K, y, noise, difference))
    unexplained = y.scatter + noise
    cov, variances = (
        _by_points(P, K, y, unexplained) if y.A is None else _by_matrix(rough, K, y.A, unexplained)
    )

    # A state that was measured without noise is left with rounding error, which must be zero:
    # its correlations are arbitrary, and would turn the sigma points.
    eps = 16 * jnp.finfo(P.dtype).eps
    terms = (K * K) @ diagonal(noise)  # These cancel if the noise is singular off its axes.
    from_noise = (K @ unexplained * K).sum(1)
    noiseless = (terms <= eps**2 * diagonal(P)) | (from_noise <= eps * terms)
    exact = noiseless & (jnp.abs(variances) <= eps * (diagonal(P) + terms))
    return with_value(difference, without(cov, exact))
