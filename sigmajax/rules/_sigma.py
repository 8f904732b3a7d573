"""Moments as weighted sums over sigma points."""

import abc
import functools
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from sigmajax._linalg import Gaussian, cholesky, symmetrize
from sigmajax.rules._base import Integrand, Moments, Rule
from sigmajax.rules._edge import edge_terms


class SigmaPoints(NamedTuple):
    """`points` (N, n) for the unit Gaussian, with `mean_weights` (N,) and `cov_weights` (N,)."""

    points: np.ndarray
    mean_weights: np.ndarray
    cov_weights: np.ndarray


class SigmaPointRule(Rule):
    """A rule that evaluates the function at m + L xi, for fixed unit points xi."""

    @abc.abstractmethod
    def sigma_points(self, n: int) -> SigmaPoints:
        """The unit points and their weights in n dimensions."""

    def _moments(self, g: Integrand, x: Gaussian) -> Moments:
        leading, closure = g.trace(x.mean)
        k = leading.k
        xi, wm, wc = self._marginal(leading.n, k, bool(g.angles), x.mean.dtype)
        L = cholesky(x.cov, k)
        dX = L[:k] @ xi
        X = x.mean[:k, None] + dX
        Y = jax.vmap(leading, (None, 1), 1)(closure, X)
        cov = cross = jnp.zeros((), L.dtype)
        if leading.traced.transparent() and not g.interior:
            shift, cov, cross = edge_terms(leading, closure, X, xi, wc, L, x.cov[:, :k])
            Y += shift

        # Sums are taken about the first point, so that a constant stays exactly constant.
        offsets = g.offsets(Y, dX)
        centre = offsets @ wm
        dY = offsets - centre[:, None]
        slope = dY @ (xi * wc).T
        residuals = dY - slope @ xi
        scatter = (residuals * wc) @ residuals.T
        excess = np.eye(k, dtype=xi.dtype) - (xi * wc) @ xi.T
        if np.abs(excess).max() > 100 * np.finfo(xi.dtype).eps:  # Not even exact for quadratics.
            scatter += slope @ excess @ slope.T
        cov += symmetrize((dY * wc) @ dY.T)
        return Moments(Y[:, 0] + centre, cov, cross + L @ slope.T, L, slope, scatter)

    @functools.lru_cache(maxsize=64)  # noqa: B019  Rules are small values.
    def _marginal(
        self, n: int, k: int, centred: bool, dtype: np.dtype
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """The distinct points (k, N) in the first k coordinates, nearest first, and their weights.

        L is lower triangular, so a function of the first k states sees only these. With `centred`
        the first is the origin, which angles need as their reference.
        """
        points, *weights = self.sigma_points(n)
        if centred:
            points = np.vstack([points, np.zeros(n)])
            weights = [np.append(w, 0.0) for w in weights]
        distinct, group = np.unique(points[:, :k] + 0.0, axis=0, return_inverse=True)
        order = np.argsort((distinct**2).sum(1), kind="stable")
        wm, wc = (np.bincount(group.ravel(), w)[order].astype(dtype) for w in weights)
        return np.ascontiguousarray(distinct[order].T, dtype), wm, wc

    def _expectations(self) -> Rule:
        return _MeanWeighted(self)

    def _has_negative_weights(self, n: int) -> bool:
        return bool(self.sigma_points(n).cov_weights.min() < 0)


@dataclass(frozen=True)
class _MeanWeighted(SigmaPointRule):
    rule: SigmaPointRule

    def sigma_points(self, n: int) -> SigmaPoints:
        points, weights, _ = self.rule.sigma_points(n)
        return SigmaPoints(points, weights, weights)
