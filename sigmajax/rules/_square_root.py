"""The request for a filter that carries roots."""

from dataclasses import dataclass

from sigmajax._beliefs import Belief, Moments
from sigmajax.rules._base import Rule
from sigmajax.rules._families import symmetric
from sigmajax.rules._integrand import Integrand
from sigmajax.rules._iterated import Iterated


@dataclass(frozen=True)
class SquareRoot(Rule):
    """The result of `square_root`. It asks for an engine that runs its `rule` on roots."""

    rule: Rule

    def __repr__(self) -> str:
        return f"square_root({self.rule!r})"

    def _approximate(self, g: Integrand, x: Belief) -> Moments:
        return self.rule._moments(g, x)

    def _for_noise_in_f(self) -> Rule:
        return SquareRoot(self.rule._for_noise_in_f())


def square_root(rule: Rule = symmetric(3)) -> Rule:  # noqa: B008
    """Run `rule` on a root of the covariance, in place of the covariance.

    The results are those of `rule`, with twice the digits where variances differ widely. They
    still hold covariances. In float32 every rule that can runs this way, unasked.

    Args:
        rule: `taylor()`, or a sigma-point rule that is exact for quadratics and has no negative
            weights in the model's dimension.

    Returns:
        A rule, for the `rule` argument of any function, and for `iterated`.

    >>> sj.rules.iterated(sj.rules.square_root())
    iterated(square_root(symmetric(3)), 10)
    """
    if isinstance(rule, Iterated):
        raise TypeError(
            f"square_root goes inside iterated: write iterated(square_root({rule.rule!r}))."
        )
    if not isinstance(rule, Rule):
        raise TypeError(f"rule must be a rule such as sj.rules.symmetric(3), got {rule!r}.")
    return rule if isinstance(rule, SquareRoot) else SquareRoot(rule)
