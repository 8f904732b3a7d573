"""First-order linearisation."""

from dataclasses import dataclass

from jax import Array

from sigmajax._beliefs import Belief, Moments
from sigmajax.rules._base import Rule
from sigmajax.rules._integrand import Integrand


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
        leading, closure = g.trace(x.mean)
        mean, J = leading.tangent(closure, x.mean[: leading.k])
        return x.affine(mean, J)


def taylor() -> Rule:
    """Linearise at the mean, which gives the extended Kalman filter and smoother.

    Returns:
        A rule, for the `rule` argument of any function.

    >>> sj.rules.taylor()
    taylor()
    """
    return Taylor()
