"""The many results of a function, as loadings on the few factors that a rule has moved."""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs.belief import Belief
from sigmajax._beliefs.moments import Moments
from sigmajax._linalg import Gaussian, diagonal, symmetrize
from sigmajax._xla import static, tangent_only, tree_class, when_any

_T = TypeVar("_T")


class Edge(NamedTuple):
    """Further factors without variance, for derivatives that raise the rank of a covariance."""

    reached: Array
    """Whether that covariance is singular. Only then are they needed."""
    loadings: Array
    factors: Moments
    """The moments of all the factors, with these last."""


@tree_class
class Signal:
    """y = mean + loadings z, for factors z with the mean zero. It holds no d x d matrix.

    The first factors are unit noises, which a regression on the state leaves over. The last k are
    the states that the function reads, less their means or as the unit Gaussians of their root.
    """

    mean: Array  # (d,)
    loadings: Array  # (d, r)
    factors: Moments
    signs: tuple[int, ...] | None = static(default=())
    """The variances of those noises, 1 and then -1. None if each entry is a factor of its own."""
    edge: Edge | None = None

    @classmethod
    def of(cls, y: Moments) -> Self:
        """Each entry as a factor of its own."""
        identity = jnp.eye(len(y.mean), dtype=y.mean.dtype)
        return cls(y.mean, identity, y._replace(mean=jnp.zeros_like(y.mean)), None)

    @classmethod
    def affine(cls, x: Belief, mean: Array, A: Array, regressed: "Signal | None" = None) -> Self:
        """A (d, k) times the first k states, plus the noises of a signal that was `regressed`."""
        k, signs = A.shape[1], regressed.signs or () if regressed else ()
        loadings = jnp.hstack([regressed.leftover()[0], A]) if regressed else A
        picks = np.eye(len(signs) + k, k, -len(signs), dtype=A.dtype)
        scatter = jnp.diag(jnp.array(signs + (0,) * k, A.dtype)) if signs else None
        factors = x.affine(jnp.zeros(len(picks), A.dtype), jnp.asarray(picks), scatter)
        return cls(mean, loadings, factors, signs)

    def where(self, observed: Array) -> Self:
        """The signal with the other entries replaced by zero."""
        factors = self.factors.where(observed) if self.signs is None else self.factors
        rows, edge = observed[:, None], self.edge
        edge = edge and edge._replace(loadings=jnp.where(rows, edge.loadings, 0))
        own = jnp.where(observed, self.mean, 0), jnp.where(rows, self.loadings, 0)
        return type(self)(*own, factors, self.signs, edge)

    def widened(self) -> Self:
        """The signal with the factors of its `edge`."""
        if self.edge is None:
            return self
        loadings = jnp.hstack([self.loadings, self.edge.loadings])
        return replace(self, loadings=loadings, factors=self.edge.factors, edge=None)

    def through(self, function: Callable[[Self], _T]) -> _T:
        """`function(self)`, with the derivatives that it has for the `widened` signal.

        The shapes of its results must not depend on the number of factors.
        """
        found = function(replace(self, edge=None))
        if self.edge is None:
            return found
        reached = self.edge.reached
        slopes = when_any(reached, lambda: jax.tree.map(tangent_only, function(self.widened())))
        return jax.tree.map(
            lambda x, dx: jnp.where(reached, lax.stop_gradient(x), x) + dx, found, slopes
        )

    def variances(self) -> Array:
        """Of the entries."""
        if self.signs is None:
            return diagonal(self.factors.cov)
        return (self.loadings @ self.factors.cov * self.loadings).sum(1)

    def plain(self) -> Gaussian:
        """The mean and the d x d covariance."""
        if self.signs is None:
            return Gaussian(self.mean, self.factors.cov)
        cov = self.through(lambda y: y.loadings @ y.factors.cov @ y.loadings.T)
        return Gaussian(self.mean, symmetrize(cov))

    def regression(self) -> Moments:
        """The mean and the regression on the state. The other fields are those of the factors."""
        z, first = self.factors, len(self.signs or ())
        if self.signs is None:
            return z._replace(mean=self.mean)
        return z._replace(
            mean=self.mean, **{"slope" if z.A is None else "A": self.loadings[:, first:]}
        )

    def leftover(self) -> tuple[Array, Array]:
        """What that regression leaves over: its loadings on some factors, and their covariance."""
        count = None if self.signs is None else len(self.signs)
        return self.loadings[:, :count], self.factors.scatter[:count, :count]
