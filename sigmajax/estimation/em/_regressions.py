"""The regression of residuals on a basis, given the moments of both in every row."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._beliefs import Signal
from sigmajax._linalg import (
    Factored,
    Gaussian,
    as_matrix,
    cholesky,
    observed_block,
    symmetrize,
    unit_scale,
)


def _solve(normal: Array, right: Array) -> Array:
    scale = unit_scale(normal)
    return scale * Factored.of(scale[:, None] * normal * scale).divide(scale * right)


def _mean_squares(squares: Array, counted: Array, noise: Array, fixed: np.ndarray) -> Array:
    """The average of squares (T, d), in the shape of `noise`."""
    sums = jnp.maximum(jnp.where(counted, squares, 0).sum(0), 0)
    counts = counted.sum(0).astype(noise.dtype)
    if noise.ndim == 0:
        sums, counts = sums.sum(), counts.sum()
    return jnp.where(fixed | (counts == 0), noise, sums / counts)


class Rows(NamedTuple):
    """For each row, the moments of (residual, basis), and which residuals count."""

    moments: Gaussian
    counted: Array

    def coefficients(self, noise: Array, free: np.ndarray) -> Array:
        """The change (d, p) to the free coefficients, by generalised least squares."""
        (mean, cov), d = self.moments, len(free)
        noise = as_matrix(noise, d, check=False)
        W = jax.vmap(lambda own: Factored.of_noise(observed_block(noise, own)).W)(self.counted)
        W = jnp.where(self.counted[:, None], W, 0)
        weights, second = W.mT @ W, cov + mean[:, :, None] * mean[:, None]
        i, a = np.nonzero(free)
        normal = jnp.einsum("kij,kab->iajb", weights, second[:, d:, d:])[i, a][:, i, a]
        right = jnp.einsum("kij,kja->ia", weights, second[:, :d, d:])[i, a]
        return jnp.zeros(free.shape, noise.dtype).at[i, a].set(_solve(normal, right))

    def shifted(self, change: Array) -> "Rows":
        """The rows after the coefficients have changed."""
        (mean, cov), (d, p) = self.moments, change.shape
        taken = jnp.where(self.counted[:, :, None], change, 0)
        M = jnp.eye(d + p, dtype=change.dtype) - jnp.pad(taken, ((0, 0), (0, p), (d, 0)))
        return Rows(Gaussian((M @ mean[:, :, None])[..., 0], M @ cov @ M.mT), self.counted)

    def noise(self, noise: Array, fixed: np.ndarray) -> Array:
        """The mean square of the residuals, in the shape of `noise`."""
        counted, d = self.counted, self.counted.shape[1]
        mean, cov = self.moments.mean[:, :d], self.moments.cov[:, :d, :d]
        squares = cov + mean[:, :, None] * mean[:, None]
        if noise.ndim < 2 or fixed.any():
            return _mean_squares(jnp.diagonal(squares, 0, 1, 2), counted, noise, fixed)

        def completed(square: Array, counted: Array) -> Array:
            """A missing residual is replaced by its regression on those that were observed."""
            known = jnp.where(counted, noise, 0)
            G = Factored.of_noise(observed_block(noise, counted)).divide(known)
            G = jnp.where(counted[:, None], jnp.eye(d, dtype=noise.dtype), G)
            unknown = jnp.where(counted[:, None] | counted, 0, noise - G @ known.T)
            return jnp.where(counted.any(), G @ square @ G.T + unknown, 0)

        count = counted.any(1).sum().astype(noise.dtype)
        L = cholesky(symmetrize(jax.vmap(completed)(squares, counted).sum(0)) / count)
        return jnp.where(count > 0, symmetrize(L @ L.T), noise)


class Entries(NamedTuple):
    """`Rows` for independent noise, with which each residual has a regression of its own."""

    mean: Array  # (T, d)
    variances: Array  # (T, d)
    cross: Array  # (T, d, p)
    basis: Gaussian
    counted: Array

    @classmethod
    def of(cls, both: Signal, counted: Array) -> "Entries":
        """One row, from its residuals followed by its basis."""
        d, B = len(counted), both.loadings
        cross = B @ (both.factors.cov @ B[d:].T)
        basis = Gaussian(both.mean[d:], cross[d:])
        return cls(both.mean[:d], both.variances()[:d], cross[:d], basis, counted)

    def coefficients(self, noise: Array, free: np.ndarray) -> Array:
        """The change (d, p) to the free coefficients. A residual without noise has none."""
        (mean, cov), weights = self.basis, (self.counted & (noise > 0)).astype(noise.dtype)
        normal = jnp.einsum("ki,kab->iab", weights, cov + mean[:, :, None] * mean[:, None])
        right = jnp.einsum("ki,kia->ia", weights, self.cross) + (weights * self.mean).T @ mean
        return jax.vmap(_solve)(
            jnp.where(free[:, None] & free[:, :, None], normal, 0), right * free
        )

    def shifted(self, change: Array) -> "Entries":
        """The rows after the coefficients have changed."""
        cross = self.cross - change @ self.basis.cov
        variances = self.variances - ((self.cross + cross) * change).sum(-1)
        return Entries(self.mean - self.basis.mean @ change.T, variances, cross, *self[3:])

    def noise(self, noise: Array, fixed: np.ndarray) -> Array:
        """The mean square of the residuals, in the shape of `noise`."""
        return _mean_squares(self.variances + self.mean**2, self.counted, noise, fixed)
