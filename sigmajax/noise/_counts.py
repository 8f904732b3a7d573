"""Counts. The densities are written in the signal, a logarithm, so that none underflows.

They are written about their peaks, as Loader does, since the terms of a large count would cancel.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, ClassVar, Literal, get_args

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc

from sigmajax._linalg import HALF_THE_DIGITS, precision
from sigmajax._options import check_option
from sigmajax._xla import choose, tangent_only, while_loop
from sigmajax.noise._base import Noise
from sigmajax.noise._continuous import Censored
from sigmajax.noise._density import Density, factorial_excess, on_grid
from sigmajax.noise._gamma import upper_gamma
from sigmajax.noise._quadrature import Tilted, tilt

Link = Literal["log", "identity"]
_OfSignal = Callable[[Array], Array]

LOG_OF_ZERO = -1e30
"""The signal of a mean of zero. Unlike -inf, it can be subtracted from itself."""

_MOST_COUNTED = 1e17
"""The end of an interval that has none. Beyond it a float64 cannot count."""


class _Count(Density):
    needs: ClassVar[str] = "a count must be a whole number that is not negative"
    discrete: ClassVar[bool] = True

    def accepts(self, y: Array) -> Array:
        return (y >= 0) & (y < np.inf) & (y == jnp.floor(y))

    def log_likelihood(self, y: Array) -> _OfSignal:
        """log p(y | s) as a function of s. The costly terms in y alone stay outside it."""
        raise NotImplementedError

    def log_density(self, y: Array, s: Array) -> Array:
        return self.log_likelihood(y)(s)

    def tilt(self, y: Array, mu: Array, S: Array) -> Tilted:
        return tilt(self.log_likelihood(y), mu, S)

    def quantile(self, probability: Array, mu: Array, S: Array) -> Array:
        """By bisection over whole numbers, between the ends that Cantelli's inequality gives."""
        (mean, variance), odds = self.moments(mu, S), probability / (1 - probability)
        low = jnp.fmax(jnp.floor(mean - jnp.sqrt(variance / odds)) - 1, -1)
        high = jnp.minimum(jnp.ceil(mean + jnp.sqrt(variance * odds)), _MOST_COUNTED)

        def middle(bracket: tuple[Array, Array]) -> Array:
            return jnp.floor((bracket[0] + bracket[1]) / 2)

        def halve(bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            y = middle(bracket)
            below = on_grid(partial(self.cdf, y), mu, S) < probability
            return choose(below, (y, bracket[1]), (bracket[0], y))

        def is_open(bracket: tuple[Array, Array]) -> Array:
            return (bracket[0] < middle(bracket)) & (middle(bracket) < bracket[1])

        return while_loop(is_open, halve, lax.stop_gradient((low, high)))[1]


def _draw_poisson(key: Array, rate: Array) -> Array:
    """JAX's sampler works in float32, which distorts large counts, so those come from a normal."""
    large = jnp.round(rate + jnp.sqrt(rate) * jax.random.normal(key, dtype=rate.dtype))
    return jnp.where(
        rate < 1e5, jax.random.poisson(key, jnp.fmin(rate, 1e5)).astype(rate.dtype), large
    )


def _unless_impossible(log_density: Array, y: Array, s: Array) -> Array:
    """A mean of zero allows only a count of zero."""
    return jnp.where((s <= LOG_OF_ZERO) & (y > 0), -np.inf, log_density)


def _expm1(x: Array) -> Array:
    """e^x - 1, with derivatives that keep their digits where they are tiny.

    Subtracting costs a density the digits of its count. float64 can spare them, and is then a fifth
    quicker.
    """
    if x.dtype == jnp.float64:
        return jnp.exp(x) - 1
    return jnp.expm1(lax.stop_gradient(x)) + tangent_only(jnp.exp(x))


def _log_binomial(successes: Array, failures: Array) -> _OfSignal:
    """The log chance of so many of each, given the logit. The failures need not be whole."""
    flipped = successes > failures
    few, many = choose(flipped, (failures, successes), (successes, failures))
    # The density at a chance that is near its peak, and is never 0.
    n, chance = few + many, (few + 0.5) / (few + many + 1)
    surplus = (many - few) / (2 * (n + 1))
    top = factorial_excess(n) - factorial_excess(few) - factorial_excess(many)
    for count, change in (few, surplus), (many, -surplus):
        top += count * jnp.log1p(change / jnp.where(count > 0, count, 1))
    peak = jnp.log((few + 0.5) / (many + 0.5))

    def at(logit: Array) -> Array:
        offset = jnp.where(flipped, -logit, logit) - peak
        straight_from = -2 * float(np.log(precision(offset.dtype)))  # And so nothing overflows.
        curved = jnp.where(offset < straight_from, offset, straight_from)
        return top + (few * offset - n * (jnp.log1p(chance * _expm1(curved)) + (offset - curved)))

    return at


def _log_normal_mixture(mu: Array, S: Array, dispersion: Any) -> tuple[Array, Array]:
    mean = jnp.exp(mu + S / 2)
    return mean, mean + mean**2 * (jnp.expm1(S) + jnp.exp(S) * dispersion)


class _Poisson(_Count):
    has_log_link: ClassVar[bool] = True

    def dispersion(self) -> Any:
        """The variance is mean + dispersion mean^2."""
        return 0

    def log_likelihood(self, y: Array) -> _OfSignal:
        mean = jnp.maximum(y, 1)
        peak, top = jnp.log(mean), (y - mean) - factorial_excess(y)
        return lambda s: _unless_impossible(top + (y * (s - peak) - mean * _expm1(s - peak)), y, s)

    def draw(self, key: Array, s: Array) -> Array:
        return _draw_poisson(key, jnp.exp(s))

    def cdf(self, y: Array, s: Array) -> Array:
        return upper_gamma(y + 1, jnp.exp(s))

    def given(self, s: Array) -> tuple[Array, Array]:
        return jnp.exp(s), jnp.exp(s)

    def moments(self, mu: Array, S: Array) -> tuple[Array, Array]:
        return _log_normal_mixture(mu, S, self.dispersion())


class _NegativeBinomial(_Count):
    concentration: Any
    needs: ClassVar[str] = _Count.needs + ", and concentration positive"
    has_log_link: ClassVar[bool] = True

    def dispersion(self) -> Any:
        return 1 / self.concentration

    def is_valid(self) -> Array:
        return self.concentration > 0

    def log_likelihood(self, y: Array) -> _OfSignal:
        k = self.concentration
        of_logit, even, last_fails = _log_binomial(y, k), jnp.log(k), -jnp.log1p(y / k)
        return lambda s: _unless_impossible(of_logit(s - even) + last_fails, y, s)

    def draw(self, key: Array, s: Array) -> Array:
        first, second = jax.random.split(key)
        factor = jax.random.gamma(first, self.concentration, dtype=s.dtype) / self.concentration
        return _draw_poisson(second, factor * jnp.exp(s))

    def cdf(self, y: Array, s: Array) -> Array:
        # Past this it cannot be told from Poisson's, and the beta function loses its digits.
        k = jnp.minimum(self.concentration, 1 / precision(s.dtype, HALF_THE_DIGITS))
        return betainc(k, y + 1, jax.nn.sigmoid(jnp.log(k) - s))

    def given(self, s: Array) -> tuple[Array, Array]:
        return self.moments(s, jnp.zeros_like(s))

    def moments(self, mu: Array, S: Array) -> tuple[Array, Array]:
        return _log_normal_mixture(mu, S, self.dispersion())


def _log_of_mean(s: Array) -> Array:
    return jnp.where(s <= 0, LOG_OF_ZERO, jnp.log(jnp.where(s <= 0, 1, s)))


class _IdentityLink(_Count):
    """Put before a count with a log link, it makes the signal the mean, or 0 if it is below."""

    allows_any_signal: ClassVar[bool] = False
    has_log_link: ClassVar[bool] = False

    def log_likelihood(self, y: Array) -> _OfSignal:
        of_logarithm = super().log_likelihood(y)
        return lambda s: of_logarithm(_log_of_mean(s))

    def draw(self, key: Array, s: Array) -> Array:
        return super().draw(key, _log_of_mean(s))

    def cdf(self, y: Array, s: Array) -> Array:
        return super().cdf(y, _log_of_mean(s))

    def tilt(self, y: Array, mu: Array, S: Array) -> Tilted:
        """The likelihood peaks at s = y, and for a count of zero that is a kink."""
        return tilt(self.log_likelihood(y), mu, S, guess=y, kink=0.0)

    def given(self, s: Array) -> tuple[Array, Array]:
        return self.moments(s, jnp.zeros_like(s))

    def moments(self, mu: Array, S: Array) -> tuple[Array, Array]:
        zero = jnp.zeros_like(mu)
        uncertain = Censored(zero, zero, zero + np.inf).moments(mu, jnp.where(S > 0, S, 1))
        mean, spread = choose(S > 0, uncertain, (jnp.maximum(mu, 0), 0 * S))
        return mean, mean + spread + (mean**2 + spread) * self.dispersion()  # type: ignore[attr-defined]


class _PoissonOfMean(_IdentityLink, _Poisson):
    pass


class _NegativeBinomialOfMean(_IdentityLink, _NegativeBinomial):
    pass


class _Binomial(_Count):
    trials: Any
    needs: ClassVar[str] = "the successes must be a whole number from 0 to trials, itself whole"

    def is_valid(self) -> Array:
        return _Count.accepts(self, self.trials)

    def accepts(self, y: Array) -> Array:
        return _Count.accepts(self, y) & (y <= self.trials)

    def log_likelihood(self, y: Array) -> _OfSignal:
        return _log_binomial(y, self.trials - y)

    def draw(self, key: Array, s: Array) -> Array:
        return jax.random.binomial(key, self.trials, jax.nn.sigmoid(s), dtype=s.dtype)

    def cdf(self, y: Array, s: Array) -> Array:
        failures = self.trials - y
        return jnp.where(
            failures > 0, betainc(jnp.maximum(failures, 1), y + 1, jax.nn.sigmoid(-s)), 1
        )

    def given(self, s: Array) -> tuple[Array, Array]:
        mean = self.trials * jax.nn.sigmoid(s)
        return mean, mean * jax.nn.sigmoid(-s)


def poisson(link: Link = "log") -> Noise:
    """Counts whose variance equals their mean. A mean of zero gives a count of zero.

    Args:
        link: With "log", h returns the logarithm of the mean, which may be -inf where an exposure
            is 0. With "identity" it returns the mean itself, and less than zero counts as zero.

    Returns:
        A noise model, to stand as the `R` of a `StateSpace`.

    >>> known = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, sj.noise.poisson(), 0.0, 0.0)
    >>> print(f"{sj.log_likelihood(known, None, [1]):.4f}")
    -1.0000
    """
    check_option("link", link, get_args(Link))
    return _Poisson() if link == "log" else _PoissonOfMean()


def negative_binomial(concentration: Any, link: Link = "log") -> Noise:
    """Counts with the variance mean + mean^2 / `concentration`.

    Args:
        concentration: A positive number. The larger it is, the nearer the counts are to Poisson's.
        link: "log" or "identity", as in `poisson`.

    Returns:
        A noise model, to stand as the `R` of a `StateSpace`.

    >>> R = sj.noise.negative_binomial(1.0)
    >>> known = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, R, 0.0, 0.0)
    >>> print(f"{jnp.exp(sj.log_likelihood(known, None, [1])):.4f}")
    0.2500
    """
    check_option("link", link, get_args(Link))
    return (_NegativeBinomial if link == "log" else _NegativeBinomialOfMean)(concentration)


def binomial(trials: Any) -> Noise:
    """Counts of successes, where h is the logit of the chance of each.

    Args:
        trials: Their number: a whole number, one for each measurement, or a function of u.

    Returns:
        A noise model, to stand as the `R` of a `StateSpace`.

    >>> known = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, sj.noise.binomial(4), 0.0, 0.0)
    >>> print(f"{jnp.exp(sj.log_likelihood(known, None, [2])):.4f}")
    0.3750
    """
    return _Binomial(trials)
