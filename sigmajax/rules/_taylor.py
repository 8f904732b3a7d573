"""First-order linearisation."""

from dataclasses import dataclass

from jax import Array

from sigmajax._beliefs import Belief, Moments, Signal
from sigmajax.rules._base import Rule, if_fewer
from sigmajax.rules._integrand import Integrand


def _tangent(g: Integrand, m: Array) -> tuple[Array, Array]:
    leading, closure = g.trace(m)
    return leading.tangent(closure, m[: leading.k])


@dataclass(frozen=True)
class Taylor(Rule):
    """The moments of the tangent at the mean."""

    def __repr__(self) -> str:
        return "taylor()"

    def _is_exact_if_affine(self, n: int) -> bool:
        return True

    def _mean(self, g: Integrand, x: Belief) -> Array:
        return g(x.mean)

    def _approximate(self, g: Integrand, x: Belief) -> Moments:
        return x.affine(*_tangent(g, x.mean))

    def _approximate_signal(self, g: Integrand, x: Belief) -> Signal | None:
        return if_fewer(x, *_tangent(g, x.mean))


def taylor() -> Rule:
    """Linearise at the mean, which gives the extended Kalman filter and smoother.

    Returns:
        A rule, for the `rule` argument of any function.

    >>> sj.rules.taylor()
    taylor()
    """
    return Taylor()
