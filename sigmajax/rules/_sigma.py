"""Moments as weighted sums over sigma points."""

import abc
import functools
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._beliefs import Belief, Edge, EdgeTerms, Moments, Points, Signal
from sigmajax._linalg import diagonal, precision, symmetrize
from sigmajax._xla import tangent_only
from sigmajax.rules._axes import collect, spread
from sigmajax.rules._base import Rule
from sigmajax.rules._edge import edge_terms, flat_below, remainder_factors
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
    remainder: Any
    """If it has an edge: the flat columns of L, and what gives the `remainder_factors`."""

    def mean(self) -> Array:
        return self.origin + self.Y @ self.points[1]

    def moments(self) -> Moments:
        """The paper's three sums."""
        (xi, wm, wc), x, L, origin, Y, edge, *_ = self
        mean = Y @ wm
        dY = Y - mean[:, None]
        cov = symmetrize((dY * wc) @ dY.T)
        slope = collect(dY, xi * wc)
        cross = L @ slope.T
        scatter = _scatter(dY, slope, xi, wc)
        y = Moments(origin + mean, cov + edge.cov, cross + edge.cross, scatter, L, slope)
        return x.summed(y, Points(spread(L, xi), dY, wc, edge))

    def signal(self) -> Signal:
        """The same sums as a regression on k unit Gaussians, and unit noises for what it leaves."""
        (xi, wm, wc), x, L, origin, Y, *_, remainder = self
        mean, (noises, signs), k = Y @ wm, _noises(xi, wc), len(xi)
        dY = Y - mean[:, None]
        loadings = jnp.hstack([dY @ noises, collect(dY, xi * wc)])
        edge = None
        if remainder:
            flat, (J, weights) = remainder[0], remainder[1]()
            dE = tangent_only(x.cov[:, :k] - L @ L[:k].T)
            more = jnp.kron(jnp.diag(weights), dE[:k]), jnp.kron(weights, dE)
            edge = Edge(flat.any(), J, _factors(x, L, signs, *more))
        factors = _factors(x, L, signs, L[:0, :0], L[:, :0])
        return Signal(origin + mean, loadings, factors, signs, edge)


def _noises(xi: np.ndarray, wc: np.ndarray) -> tuple[np.ndarray, tuple[int, ...]]:
    """Combinations V of the points, and signs, for which `_scatter` is dY V diag(signs) V' dY'."""
    slopes = (xi * wc).astype(float)
    variances, V = (x[..., ::-1] for x in np.linalg.eigh(np.diag(wc) - slopes.T @ slopes))
    kept = np.abs(variances) > _ROUNDINGS * precision(wc.dtype) * np.abs(wc).max()
    signs = tuple(int(sign) for sign in np.sign(variances[kept]))
    return (V * np.sqrt(np.abs(variances)))[:, kept].astype(wc.dtype), signs


def _factors(x: Belief, L: Array, signs: tuple[int, ...], cov: Array, cross: Array) -> Moments:
    """The moments of noises, of the unit Gaussians of L, and of more with this cov and cross."""
    first, k, more = len(signs), L.shape[1], len(cov)
    picks = np.eye(first + k + more, first + k, dtype=L.dtype)
    slope, dX = picks[:, first:], jnp.pad(L, ((0, 0), (first, 0)))
    scatter = np.diag(np.array(signs + (0,) * (k + more), L.dtype))
    edge = EdgeTerms(0, jnp.pad(cov, (first + k, 0)), jnp.pad(cross, ((0, 0), (first + k, 0))))
    sums = scatter + slope @ slope.T + edge.cov, jnp.pad(dX, ((0, 0), (0, more))) + edge.cross
    z = Moments(jnp.zeros(len(picks), L.dtype), *sums, jnp.asarray(scatter), L, slope)
    return x.summed(z, Points(dX, jnp.asarray(picks), np.ones(first + k, L.dtype), edge))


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

    def _approximate_signal(self, g: Integrand, x: Belief) -> Signal | None:
        leading = g.trace(x.mean)[0]
        weights = self._marginal(leading.n, leading.k, bool(g.angles), x.mean.dtype)[1]
        if len(weights) >= leading.traced.result().size:
            return None
        return self._place(g, x, summed=False).signal()

    def _mean(self, g: Integrand, x: Belief) -> Array:
        return self._place(g, x, summed=False).mean()

    def _moments_and_mean(self, g: Integrand, other: Integrand, x: Belief) -> tuple[Moments, Array]:
        """Where the two can share their points, they share the factor and what both compute."""
        if g.affine or not _can_share_points(g, other, x.mean):
            return super()._moments_and_mean(g, other, x)
        placed = self._place(g, x, other)
        origin, Y = placed.others[:, 0], placed.others - placed.others[:, :1]
        return placed.moments(), placed._replace(origin=origin, Y=Y).mean()

    def _place(
        self, g: Integrand, x: Belief, other: Integrand | None = None, summed: bool = True
    ) -> _Placed:
        """g(m + L xi), with three refinements that leave the sums as they are.

        Marginal: if g reads only the first k states, points that agree in those are merged.
        Edge: terms that are zero, and whose derivatives are what L misses at a singular P.
        Origin: values are measured from the first, which keeps a constant exact and suits angles.
        Unless the covariances are to be `summed`, the edge has no terms for them.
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
        edge, remainder = EdgeTerms(0, 0, 0), None
        if floor is not None:
            if other is not None:
                both = replace(g, function=lambda x, _: jnp.append(g(x), other(x)))
                leading, closure = both.trace(x.mean)
            flat = diagonal(L) <= floor[:k]
            edge = edge_terms(leading, closure, X, xi, wc, L, x.cov[:, :k], flat, len(Y) * summed)
            remainder = flat, partial(remainder_factors, partial(leading, closure), X, xi, wc, flat)
            Y, others = Y + edge.shift[: len(Y)], others + edge.shift[len(Y) :]
        return _Placed(points, x, L, Y[:, 0], g.offsets(Y, dX), edge, others, remainder)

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
