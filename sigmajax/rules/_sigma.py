"""Moments as weighted sums over sigma points."""

import abc
import functools
from dataclasses import dataclass, replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._beliefs import Belief, EdgeTerms, Moments, Points
from sigmajax._linalg import diagonal, precision, symmetrize
from sigmajax.rules._axes import collect, spread
from sigmajax.rules._base import Rule
from sigmajax.rules._edge import edge_terms, flat_below
from sigmajax.rules._integrand import Integrand

_ROUNDINGS = 100
"""Units in the last place by which a sum over the points may miss, and count as exact."""


class SigmaPoints(NamedTuple):
    """`points` (N, n) for the unit Gaussian, with `mean_weights` (N,) and `cov_weights` (N,)."""

    points: np.ndarray
    mean_weights: np.ndarray
    cov_weights: np.ndarray


class _Placed(NamedTuple):
    points: tuple[np.ndarray, np.ndarray, np.ndarray]
    x: Belief
    L: Array
    origin: Array
    Y: Array
    """The values (d, N) at the points, less `origin`."""
    edge: EdgeTerms
    others: Array
    """The values of a second function, of which only the mean is wanted."""

    def mean(self) -> Array:
        return self.origin + self.Y @ self.points[1]

    def moments(self) -> Moments:
        """The paper's three sums."""
        (xi, wm, wc), x, L, origin, Y, edge, _ = self
        mean = Y @ wm
        dY = Y - mean[:, None]
        cov = symmetrize((dY * wc) @ dY.T)
        slope = collect(dY, xi * wc)
        cross = L @ slope.T
        scatter = _scatter(dY, slope, xi, wc)
        y = Moments(origin + mean, cov + edge.cov, cross + edge.cross, scatter, L, slope)
        return x.summed(y, Points(spread(L, xi), dY, wc, edge))


def _scatter(dY: Array, slope: Array, xi: np.ndarray, wc: np.ndarray) -> Array:
    """cov - slope slope', as a sum of squares: what a regression on the points leaves over."""
    residuals = dY - spread(slope, xi)
    scatter = (residuals * wc) @ residuals.T
    excess = np.eye(len(xi), dtype=xi.dtype) - (xi * wc) @ xi.T
    if np.abs(excess).max() > _ROUNDINGS * precision(xi.dtype):  # Not even exact for quadratics.
        scatter += slope @ excess @ slope.T
    return scatter


def _can_share_points(g: Integrand, other: Integrand, m: Array) -> bool:
    """Whether `other` reads most of the states that g reads, and has the same derivatives."""
    first, second = g.trace(m)[0], other.trace(m)[0]
    alike = first.traced.transparent() == second.traced.transparent()
    return alike and first.k / 2 < second.k <= first.k


class SigmaPointRule(Rule):
    """A rule that evaluates the function at m + L xi, for fixed unit points xi."""

    @abc.abstractmethod
    def sigma_points(self, n: int) -> SigmaPoints:
        """The unit points and their weights in n dimensions."""

    def _approximate(self, g: Integrand, x: Belief) -> Moments:
        return self._place(g, x).moments()

    def _mean(self, g: Integrand, x: Belief) -> Array:
        return self._place(g, x).mean()

    def _moments_and_mean(self, g: Integrand, other: Integrand, x: Belief) -> tuple[Moments, Array]:
        """Where the two can share their points, they share the factor and what both compute."""
        if g.affine or not _can_share_points(g, other, x.mean):
            return super()._moments_and_mean(g, other, x)
        placed = self._place(g, x, other)
        origin, Y = placed.others[:, 0], placed.others - placed.others[:, :1]
        return placed.moments(), placed._replace(origin=origin, Y=Y).mean()

    def _place(self, g: Integrand, x: Belief, other: Integrand | None = None) -> _Placed:
        """g(m + L xi), with three refinements that leave the sums as they are.

        Marginal: if g reads only the first k states, points that agree in those are merged.
        Edge: terms that are zero, and whose derivatives are what L misses at a singular P.
        Origin: values are measured from the first, which keeps a constant exact and suits angles.
        """
        leading, closure = g.trace(x.mean)
        k = leading.k
        xi, _, wc = points = self._marginal(leading.n, k, bool(g.angles), x.mean.dtype)
        has_edge = leading.traced.transparent() and not g.interior
        floor = flat_below(g, x.mean) if has_edge else None
        x, L = x.factored(k, floor, g.noise_root)
        dX = spread(L[:k], xi)
        X = x.mean[:k, None] + dX
        Y = jax.vmap(leading, (None, 1), 1)(closure, X)

        everywhere = jnp.pad(X, ((0, leading.n - k), (0, 0)))
        others = Y[:0] if other is None else jax.vmap(other, 1, 1)(everywhere)
        edge = EdgeTerms(0, 0, 0)
        if floor is not None:
            if other is not None:
                both = replace(g, function=lambda x, _: jnp.append(g(x), other(x)))
                leading, closure = both.trace(x.mean)
            flat = diagonal(L) <= floor[:k]
            edge = edge_terms(leading, closure, X, xi, wc, L, x.cov[:, :k], flat, len(Y))
            Y, others = Y + edge.shift[: len(Y)], others + edge.shift[len(Y) :]
        return _Placed(points, x, L, Y[:, 0], g.offsets(Y, dX), edge, others)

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

    @functools.lru_cache(maxsize=64)  # noqa: B019
    def _is_exact_if_affine(self, n: int) -> bool:
        xi, wm, wc = self.sigma_points(n)
        errors = wm.sum() - 1, wm @ xi, xi.T * wc @ xi - np.eye(n)
        allowed = _ROUNDINGS * precision(wm.dtype) * np.abs(wm) @ (1 + (xi**2).max(1))
        return all(np.abs(error).max() <= allowed for error in errors)

    def _expectations(self) -> Rule:
        return _MeanWeighted(self)

    def _magnification(self, n: int) -> float:
        return float(np.linalg.norm(self.sigma_points(n).mean_weights))

    def _has_negative_weights(self, n: int) -> bool:
        return bool(self.sigma_points(n).cov_weights.min() < 0)


@dataclass(frozen=True)
class _MeanWeighted(SigmaPointRule):
    rule: SigmaPointRule

    def sigma_points(self, n: int) -> SigmaPoints:
        points, weights, _ = self.rule.sigma_points(n)
        return SigmaPoints(points, weights, weights)
