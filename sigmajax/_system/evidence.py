"""An update as the backward passes see it: one by y = H x + noise, with the gain K."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Belief, Signal
from sigmajax._linalg import cholesky, diagonal, root_or_zero, rounding_of, whitener
from sigmajax._system.turns import Gains, scan
from sigmajax._xla import tree_class
from sigmajax.noise._quadrature import Tilted

Later: TypeAlias = Callable[[Array], tuple[Array, Array]]
"""For quantities whose covariance with the updated state is X', what the later data add to their
means, and take from their variances."""

Triangle: TypeAlias = Callable[[Array, int], tuple[Array, Any]]
"""For rows and a count, so many columns of the triangle that they rotate into, and the rest."""


class Scatter(NamedTuple):
    """The covariance of a noise, with what a regression leaves over."""

    cov: Array
    deficit: Array | None
    """Negative weights can leave it indefinite. This diagonal then makes up for that."""

    @classmethod
    def of(cls, cov: Array, scatter: Array, variances: Array, definite: bool) -> "Scatter":
        """By Gershgorin's theorem on the `scatter` within it, in the units of these variances."""
        if definite:
            return cls(cov, None)
        sds = jnp.sqrt(jnp.abs(variances) + jnp.abs(diagonal(scatter)))
        others = jnp.where(np.eye(len(sds), dtype=bool), 0, jnp.abs(scatter))
        excess = sds * (others @ (1 / jnp.where(sds > 0, sds, 1))) - diagonal(scatter)
        return cls(cov, jnp.maximum(excess, 0))

    def noises(self) -> tuple[Array, np.ndarray]:
        """Columns Z, and signs such that Z diag(signs) Z' is the covariance."""
        cov, deficit = self
        if deficit is None:
            return cholesky(cov) if len(cov) else cov, np.ones(len(cov))
        sds = lax.stop_gradient(jnp.sqrt(deficit))
        Z = jnp.hstack([cholesky(cov + jnp.diag(sds**2)), jnp.diag(sds)])
        return Z, np.repeat([1.0, -1.0], len(cov))


@tree_class
class Evidence(abc.ABC):
    """For the innovation v with covariance S, S^-1 v is W' pull and S^-1 is W' diag(weights) W."""

    H: Array
    scatter: Scatter
    pull: Array
    weights: Array

    @abc.abstractmethod
    def seen(self, X: Array) -> tuple[Array, Array]:
        """W H X and K H X."""

    def noises(self) -> tuple[Array, np.ndarray]:
        """The coefficients of y on unit noises of its own, and the signs of their variances."""
        return self.scatter.noises()

    @abc.abstractmethod
    def condition(
        self, y: Array, others: Array, signs: np.ndarray, expected: Array, triangle: Triangle
    ) -> tuple[Array, Array, Any]:
        """Condition on y, which is `expected` beyond what the filter expected.

        y and the others, which begin with the state, are rows of coefficients on unit noises.
        Returns how far the others move, and the `triangle` of what is left of them.
        """


@tree_class
class Together(Evidence):
    """A Gaussian measurement. Its `scatter` includes R."""

    K: Array
    W: Array
    v: Array

    def seen(self, X: Array) -> tuple[Array, Array]:
        seen = self.H @ X
        return self.W @ seen, self.K @ seen

    def condition(
        self, y: Array, others: Array, signs: np.ndarray, expected: Array, triangle: Triangle
    ) -> tuple[Array, Array, Any]:
        d, n = self.H.shape
        L, rest = triangle(jnp.vstack([y, others]), d + n)
        return L[d:, :d] @ (whitener(L[:d, :d]) @ (self.v - expected)), L[d:, d:], rest


class Told(NamedTuple):
    """What each entry tells of its signal plus a `noise` of that variance.

    If that sum is expected at e, with the variance s, it moves by s slope + told (centre - e), and
    keeps the share 1 - told of its variance.
    """

    noise: Array
    centre: Array
    slope: Array
    told: Array
    kept: Array


@tree_class
class InTurn(Evidence):
    """Entries that are independent given the signal. Its `scatter` is that of some factors."""

    loadings: Array
    WH: Array
    KH: Array
    entries: Told

    @classmethod
    def of(
        cls, x: Belief, h: Signal, H: Array, definite: bool, tilted: Tilted, entries: Told
    ) -> "InTurn":
        """For the signal h of the belief x, whose entries were taken in with these products."""
        moved, WH = h.through(lambda h: _of_state(Gains.of(x, h, tilted), H))
        loadings, cov = h.leftover()
        scatter = Scatter.of(cov, cov, diagonal(h.factors.cov)[: len(cov)], definite)
        return cls(H, scatter, tilted.slope, -tilted.curvature, loadings, WH, moved, entries)

    def seen(self, X: Array) -> tuple[Array, Array]:
        return self.WH @ X, self.KH @ X

    def noises(self) -> tuple[Array, np.ndarray]:
        Z, signs = self.scatter.noises()
        return self.loadings @ Z, signs

    def condition(
        self, y: Array, others: Array, signs: np.ndarray, expected: Array, triangle: Triangle
    ) -> tuple[Array, Array, Any]:
        """By Potter's method, each entry shifts the unit noises and shrinks them along itself."""
        (d, n), signs = self.H.shape, signs.astype(y.dtype)

        def take_in(noises: Any, row: Array, expected: Array, entry: Told) -> tuple[Any, None]:
            mean, root = noises
            expected, rounding, row = expected + row @ mean, rounding_of(abs(row).sum()), row @ root
            row -= lax.stop_gradient(jnp.where(abs(row).sum() <= rounding, row, 0))
            total = row @ (signs * row) + entry.noise
            share = 1 / jnp.where(total > 0, total, np.inf)
            kept = entry.kept + entry.told * entry.noise * share
            column = root @ (signs * row)
            mean += column * (entry.slope + entry.told * share * (entry.centre - expected))
            root -= jnp.outer(column, row) * (entry.told * share / (1 + root_or_zero(kept)))
            return (mean, root), None

        unit = jnp.zeros(len(signs), y.dtype), jnp.eye(len(signs), dtype=y.dtype)
        mean, root = scan(take_in, unit, y, expected, self.entries)[0]
        left, rounding = others @ root, d**0.5 * rounding_of(abs(others).sum(1, keepdims=True))
        left -= lax.stop_gradient(jnp.where(abs(left).sum(1, keepdims=True) <= rounding, left, 0))
        return others @ mean, *triangle(left, n)


def _of_state(gains: Gains, H: Array) -> tuple[Array, Array]:
    moved, WH = gains.innovations(H)
    return moved[-H.shape[1] :], WH
