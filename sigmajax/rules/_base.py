"""What a rule is asked, and the moments that it returns."""

import abc
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, diagonal, precision, symmetrize, with_value, without
from sigmajax._xla import vary_together
from sigmajax.rules._integrand import Integrand


class Moments(NamedTuple):
    """The moments of y = g(x), and the same written as a regression that leaves e over.

    A rule gives the regression in one of two ways. With points it is on unit Gaussians z:
    x = m + root z + (what g does not read) and y = mean + slope z + e. Otherwise it is on the k
    leading states: y = mean + A (x - m) + e. Either lets a conditional covariance keep its digits.
    """

    mean: Array  # (d,)
    cov: Array  # (d, d)
    cross: Array  # (n, d), Cov[x, y]
    scatter: Array  # (d, d), Cov[e]
    root: Any = None  # (n, k)
    slope: Any = None  # (d, k)
    A: Any = None  # (d, k)


def affine_moments(
    mean: Array, A: Array, scatter: Any, P: Array, times_A: Callable[[Array], Array] | None = None
) -> Moments:
    """The moments of A (d, k) times the first k states, plus independent noise, given their `mean`.

    `times_A` may be a cheaper way to A M than the product.
    """
    (d, k), times_A = A.shape, times_A or partial(jnp.matmul, A)
    cross = times_A(P[:k]).T
    cov = times_A(cross[:k]) + scatter
    # A variance that has cancelled must be zero. Its covariances are rounding error, and beside
    # what little is left of it they would make the matrix far from semi-definite.
    terms = (jnp.abs(A) @ jnp.sqrt(jnp.abs(diagonal(P)[:k]))) ** 2
    cancelled = jnp.abs(diagonal(cov)) <= precision(P.dtype) * terms
    cov = symmetrize(cov)
    cov = with_value(cov, without(cov, cancelled))
    return Moments(mean, cov, cross, scatter + jnp.zeros((d, d), P.dtype), A=A)


def exact_moments(g: Integrand, x: Gaussian) -> Moments:
    """The moments of an affine g. It acts on the columns of P, so a sparse one stays cheap."""
    leading, closure = g.trace(x.mean)
    m = vary_together((x, closure))[0].mean[: leading.k]
    mean, linear = jax.linearize(partial(leading, closure), m)

    def times_A(M: Array) -> Array:
        return jax.vmap(linear, 1, 1)(vary_together((m, M))[1])

    return affine_moments(mean, times_A(jnp.eye(leading.k, dtype=mean.dtype)), 0, x.cov, times_A)


class Rule(abc.ABC):
    """A way to approximate Gaussian integrals."""

    def _moments(self, g: Integrand, x: Gaussian) -> Moments:
        """The moments of g(x)."""
        return exact_moments(g, x) if g.affine else self._approximate(g, x)

    @abc.abstractmethod
    def _approximate(self, g: Integrand, x: Gaussian) -> Moments:
        """The moments of any g, affine or not."""

    def _mean(self, g: Integrand, x: Gaussian) -> Array:
        """The mean alone."""
        return self._moments(g, x).mean

    def _moments_and_mean(
        self, g: Integrand, other: Integrand, x: Gaussian
    ) -> tuple[Moments, Array]:
        """The moments of g(x), and the mean of other(x)."""
        return self._moments(g, x), self._mean(other, x)

    def _is_exact_if_affine(self, n: int) -> bool:
        """Whether it would find the exact moments of an affine function of n states."""
        return False

    def _for_noise_in_f(self) -> "Rule":
        """The rule for a model whose f is a function of more numbers than its h."""
        return self

    def _centre(self, x: Gaussian) -> Gaussian:
        """The Gaussian at which a function is looked at, for the belief x."""
        return x

    def _expectations(self) -> "Rule":
        """The rule whose covariances are plain expectations, made with the weights of the mean."""
        return self

    def _has_negative_weights(self, n: int) -> bool:
        """Whether a covariance computed with this rule can be indefinite."""
        return False
