"""What a rule is asked."""

import abc
from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._beliefs import Belief, Dense, Moments, Signal
from sigmajax._linalg import checked
from sigmajax._xla import vary_together
from sigmajax.rules._integrand import Integrand


def _linear(g: Integrand, x: Belief) -> tuple[Array, Array, Callable[[Array], Array]]:
    """The mean and matrix A of an affine g, and a way to A M that is cheap if A is sparse."""
    leading, closure = g.trace(x.mean)
    m = vary_together((x, closure))[0].mean[: leading.k]
    mean, linear = jax.linearize(partial(leading, closure), m)

    def times_A(M: Array) -> Array:
        return jax.vmap(linear, 1, 1)(vary_together((m, M))[1])

    return mean, times_A(jnp.eye(leading.k, dtype=mean.dtype)), times_A


def if_fewer(x: Belief, mean: Array, A: Array) -> Signal | None:
    """`Signal.affine`, if it has fewer factors than entries."""
    return Signal.affine(x, mean, A) if A.shape[1] < len(mean) else None


class Rule(abc.ABC):
    """A way to approximate Gaussian integrals."""

    def _moments(self, g: Integrand, x: Belief) -> Moments:
        """The moments of g(x)."""
        if not g.affine:
            return self._approximate(g, x)
        mean, A, times_A = _linear(g, x)
        return x.affine(mean, A, times_A=times_A)

    @abc.abstractmethod
    def _approximate(self, g: Integrand, x: Belief) -> Moments:
        """The moments of any g, affine or not."""

    def _signal(self, g: Integrand, x: Belief) -> Signal | None:
        """The same as loadings on factors, if those are fewer than the results of g."""
        return if_fewer(x, *_linear(g, x)[:2]) if g.affine else self._approximate_signal(g, x)

    def _approximate_signal(self, g: Integrand, x: Belief) -> Signal | None:
        """That for any g, affine or not."""
        return None

    def _mean(self, g: Integrand, x: Belief) -> Array:
        """The mean alone."""
        return self._moments(g, x).mean

    def _moments_and_mean(self, g: Integrand, other: Integrand, x: Belief) -> tuple[Moments, Array]:
        """The moments of g(x), and the mean of other(x)."""
        return self._moments(g, x), self._mean(other, x)

    def _is_exact_if_affine(self, n: int) -> bool:
        """Whether it would find the exact moments of an affine function of n states."""
        return False

    def _for_noise_in_f(self) -> "Rule":
        """The rule for a model whose f is a function of more numbers than its h."""
        return self

    def _centre(self, x: Belief) -> Belief:
        """The Gaussian at which a function is looked at, for the belief x."""
        return x

    def _expectations(self) -> "Rule":
        """The rule whose covariances are plain expectations, made with the weights of the mean."""
        return self

    def _has_negative_weights(self, n: int) -> bool:
        """Whether a covariance computed with this rule can be indefinite."""
        return False

    def _magnification(self, n: int) -> float:
        """The factor by which its mean magnifies the rounding of a function's values."""
        return 1.0

    def _has_roots(self, n: int) -> bool:
        """Whether it gives the joint covariance of x and g(x) as a sum of squares."""
        return self._is_exact_if_affine(n) and not self._has_negative_weights(n)


def guarded(rule: Rule, g: Integrand, x: Belief, dimension: int) -> Belief:
    """NaN for an indefinite covariance. With positive weights only rounding could make one."""
    if g.affine or not rule._has_negative_weights(dimension):
        return x
    return Dense(x.mean, checked(x.cov))
