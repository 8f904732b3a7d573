"""Posterior linearisation: regress f and h on the state where the smoother says that it is."""

from dataclasses import dataclass, replace

import jax.numpy as jnp
from jax import Array

from sigmajax._beliefs import Belief, Dense, Moments, Noise, Signal
from sigmajax._linalg import HALF_THE_DIGITS, Gaussian, diagonal, precision, wrap
from sigmajax._options import check_count
from sigmajax._xla import choose
from sigmajax.rules._base import Rule
from sigmajax.rules._edge import flat_below
from sigmajax.rules._families import symmetric
from sigmajax.rules._integrand import Integrand
from sigmajax.rules._regression import jacobian, regression_matrix, without_columns

_LOST_DIGITS = 0.25
"""The share of its digits that a regression may lose, by being used far beyond its spread."""


ITERATIONS = 10
"""The default. Most problems settle in half as many."""


@dataclass(frozen=True, eq=False)
class Linearised(Rule):
    """The exact moments of a function's regression, by `rule`, under the Gaussian `about`."""

    rule: Rule
    about: Gaussian
    known: Array | None
    """False in the first pass, when the belief itself stands in for `about`. That regression has
    the plain rule's moments, so all passes share one compiled smoother."""
    angles: tuple[int, ...]

    def _centre(self, x: Belief) -> Belief:
        n, about = len(self.about.mean), Dense.of(self.about)
        if len(x.mean) > n:  # A noise that follows the states stays at its prior.
            about = about.followed_by(Noise(x.cov[n:, n:]))
        return about if self.known is None else choose(self.known, about, Dense.of(x.plain()))

    def _alive(self, g: Integrand, x: Belief) -> Dense:
        """The centre, without the variances that have died out."""
        m, P = self._centre(x).plain()
        dead = diagonal(P) <= flat_below(g, m) ** 2
        return Dense(m, jnp.where(dead[:, None] | dead, 0, P))

    def _extended(self, g: Integrand, y: Moments, x: Belief) -> tuple[Array, Array]:
        """The mean and matrix of the regression y, for a belief x that may be far wider."""
        m, A = self._centre(x).mean, y.A
        if A is None:
            k = y.slope.shape[1]
            spread, size = diagonal(y.root), jnp.abs(m[:k])
            # Points that share half their digits with the mean tell less than the tangent does.
            y = without_columns(y, spread <= precision(m.dtype, HALF_THE_DIGITS) * size)
            reach = size + jnp.sqrt(jnp.abs(x.variances()[:k]))
            narrow = spread <= precision(m.dtype, _LOST_DIGITS) * reach
            A = regression_matrix(y, m, narrow, lambda: jacobian(g, m))
        return y.mean + A @ wrap(x.mean - m, self.angles)[: A.shape[1]], A

    def _approximate(self, g: Integrand, x: Belief) -> Moments:
        y = self.rule._moments(replace(g, interior=True), self._alive(g, x))
        return x.affine(*self._extended(g, y, x), y.scatter)

    def _approximate_signal(self, g: Integrand, x: Belief) -> Signal | None:
        y = self.rule._signal(replace(g, interior=True), self._alive(g, x))
        return y and Signal.affine(x, *self._extended(g, y.regression(), x), y)

    def _mean(self, g: Integrand, x: Belief) -> Array:
        return self.rule._mean(g, self._centre(x))

    def _has_negative_weights(self, n: int) -> bool:
        return self.rule._has_negative_weights(n)


@dataclass(frozen=True)
class Iterated(Rule):
    """The result of `iterated`. It asks for an engine that iterates with its `rule`."""

    rule: Rule
    iterations: int

    def __repr__(self) -> str:
        return f"iterated({self.rule!r}, {self.iterations})"

    def _approximate(self, g: Integrand, x: Belief) -> Moments:
        return self.rule._moments(g, x)


def iterated(rule: Rule = symmetric(3), iterations: int = ITERATIONS) -> Rule:  # noqa: B008
    """Smooth with `rule`, regress f and h on the smoothed states, and repeat with that model.

    It helps where the measurements are far more precise than the prior, as with random effects. The
    likelihood is that of the last such model.

    Args:
        rule: Any of the other rules, `square_root` included.
        iterations: How often to smooth. The cost is about that of so many runs of the smoother.

    Returns:
        A rule, for any function but `predict` and `update`.

    >>> sj.rules.iterated(sj.rules.symmetric(5))
    iterated(symmetric(5), 10)
    """
    if not isinstance(rule, Rule) or isinstance(rule, Iterated):
        raise TypeError(f"rule must be a plain rule such as sj.rules.symmetric(3), got {rule!r}.")
    return Iterated(rule, check_count("iterations", iterations))
