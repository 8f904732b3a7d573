"""The belief that stores its covariance, as the paper does."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, Self

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.linalg import block_diag

from sigmajax._beliefs.belief import Belief, Noise
from sigmajax._beliefs.moments import Moments, Points
from sigmajax._linalg import (
    PIVOT_DIGITS,
    Factored,
    Gaussian,
    cholesky,
    diagonal,
    observed_block,
    precision,
    symmetrize,
    with_value,
    without,
)
from sigmajax._xla import choose, tree_class

_ROUNDINGS = 16
"""Units in the last place of a variance that an exact measurement may leave of it."""


def joint_of(x: Any, mean: Array, cov: Array, cross: Array) -> Gaussian:
    """The Gaussian of a signal with these moments, followed by the state."""
    return Gaussian(jnp.concatenate([mean, x.mean]), jnp.block([[cov, cross.T], [cross, x.cov]]))


@tree_class
class Dense(Belief):
    """N(mean, cov)."""

    mean: Array
    cov: Array

    @classmethod
    def of(cls, x: Gaussian) -> Self:
        return cls(*x)

    def variances(self) -> Array:
        return diagonal(self.cov)

    def unless(self, flag: Any, other: Self) -> Self:
        return choose(flag, other, self)

    def plus(self, noise: Noise) -> Self:
        return type(self)(self.mean, self.cov + noise.cov)

    def followed_by(self, noise: Noise) -> Self:
        mean = jnp.pad(self.mean, (0, len(noise.cov)))
        return type(self)(mean, block_diag(self.cov, noise.cov))

    def affine(
        self, mean: Array, A: Array, scatter: Any = None, times_A: Callable[..., Any] | None = None
    ) -> Moments:
        (d, k), times_A, P = A.shape, times_A or partial(jnp.matmul, A), self.cov
        cross = times_A(P[:k]).T
        cov = symmetrize(times_A(cross[:k]))
        # A variance that has cancelled must be zero. Its covariances are rounding error, and beside
        # what little is left of it they would make the matrix far from semi-definite.
        terms = (jnp.abs(A) @ jnp.sqrt(jnp.abs(diagonal(P)[:k]))) ** 2
        cov = with_value(cov, without(cov, diagonal(cov) <= precision(P.dtype) * terms))
        if scatter is None:
            return Moments(mean, cov, cross, jnp.zeros((d, d), P.dtype), A=A)
        return Moments(mean, cov + symmetrize(scatter), cross, scatter, A=A)

    def factored(self, k: int, floor: Array | None, noise_root: Array | None) -> tuple[Self, Array]:
        if noise_root is None:
            return self, cholesky(self.cov, k, None if floor is None else floor[:k])
        n = len(self.cov) - len(noise_root)
        of_state = cholesky(self.cov[:n, :n], n, None if floor is None else floor[:n])
        return self, block_diag(of_state, noise_root)

    def summed(self, y: Moments, points: Points) -> Moments:
        return y

    def image(self, y: Moments) -> Self:
        return type(self)(y.mean, y.cov)

    def given(self, y: Moments, noise: Noise, observed: Array) -> tuple[Factored, Array, Self]:
        R = observed_block(noise.cov, observed)
        S = Factored.of(y.cov + R)
        K = S.divide(y.cross)
        return S, K, replace(self, cov=_conditional_cov(self.cov, S, K, y, R))

    def narrowed(self, L: Array, mean: Array, root: Array) -> Self:
        return type(self)(self.mean + L @ mean, _unread(self.cov, L) + (L @ root) @ (L @ root).T)

    def resolution(self) -> float:
        return precision(self.cov.dtype, PIVOT_DIGITS)

    def with_signal(self, y: Moments) -> Self:
        return self.of(joint_of(self, *y[:3]))

    def column(self, b: Array) -> tuple[Array, Array]:
        C = b @ self.cov
        return C, C @ b

    def tilted(self, b: Array, slope: Array, curvature: Array, variance: Array) -> Self:
        C, S = self.column(b)
        a = lax.stop_gradient(jnp.where(S > 0, C / S, 0))
        accurate = (self.cov - jnp.outer(C, a)) + jnp.outer(a, a) * variance
        cov = with_value(self.cov + jnp.outer(C, C) * curvature, accurate)
        return type(self)(self.mean + C * slope, cov)

    def without_rounding(self, before: Array) -> Self:
        cancelled = abs(self.variances()) < _ROUNDINGS * precision(before.dtype) * before
        return replace(self, cov=with_value(self.cov, without(self.cov, cancelled)))

    def without_signal(self, joint: Self, y: Moments) -> Self:
        d, S = len(y.mean), Factored.of(y.cov)
        K = S.divide(y.cross)
        accurate = _conditional_cov(self.cov, S, K, y, jnp.zeros_like(y.cov))
        accurate += K @ symmetrize(joint.cov[:d, :d]) @ K.T
        accurate = without(symmetrize(accurate), joint.variances()[d:] == 0)
        return type(self)(joint.mean[d:], with_value(joint.cov[d:, d:], accurate))


def _unread(P: Array, L: Array) -> Any:
    """The covariance of the last states given the first k, for k columns L of its factor."""
    n, k = L.shape
    return 0 if k == n else jnp.pad(P[k:, k:] - L[k:] @ L[k:].T, ((k, 0), (k, 0)))


def _by_points(P: Array, K: Array, y: Moments, noise: Array) -> tuple[Array, Array]:
    """Joseph's form as a sum of squares, and its diagonal."""
    left = y.root - K @ y.slope
    cov = left @ left.T + K @ noise @ K.T + _unread(P, y.root)
    return symmetrize(cov), diagonal(cov)


def _by_matrix(difference: Array, K: Array, A: Array, noise: Array) -> tuple[Array, Array]:
    """Joseph's form as a correction: the exact result times A' is K times the noise."""
    error = difference[:, : A.shape[1]] @ A.T - K @ noise
    return difference - (error @ K.T + K @ error.T) / 2, diagonal(difference) - (error * K).sum(1)


def _conditional_cov(P: Array, S: Factored, K: Array, y: Moments, noise: Array) -> Array:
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
    eps = _ROUNDINGS * jnp.finfo(P.dtype).eps
    terms = (K * K) @ diagonal(noise)  # These cancel if the noise is singular off its axes.
    from_noise = (K @ unexplained * K).sum(1)
    noiseless = (terms <= eps**2 * diagonal(P)) | (from_noise <= eps * terms)
    exact = noiseless & (jnp.abs(variances) <= eps * (diagonal(P) + terms))
    return with_value(difference, without(cov, exact))
