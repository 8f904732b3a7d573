"""Counts. The densities are written in the signal, a logarithm, so that none underflows."""

from dataclasses import dataclass
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, gammaln

from sigmajax._linalg import HALF_THE_DIGITS, precision
from sigmajax._xla import choose, while_loop
from sigmajax.noise._base import Noise
from sigmajax.noise._density import Density, on_grid, rising_excess
from sigmajax.noise._gamma import upper_gamma

_MOST_COUNTED = 1e17
"""The end of an interval that has none. Beyond it a float64 cannot count."""


@dataclass(frozen=True, eq=False)
class _Count(Density):
    needs: ClassVar[str] = "a count must be a whole number that is not negative"
    discrete: ClassVar[bool] = True

    def accepts(self, y: Array) -> Array:
        return (y >= 0) & (y < np.inf) & (y == jnp.floor(y))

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


def _log_normal_mixture(mu: Array, S: Array, dispersion: Any) -> tuple[Array, Array]:
    mean = jnp.exp(mu + S / 2)
    return mean, mean + mean**2 * (jnp.expm1(S) + jnp.exp(S) * dispersion)


@dataclass(frozen=True, eq=False)
class _Poisson(_Count):
    def log_density(self, y: Array, s: Array) -> Array:
        # About its peak at s = log y, where a large count's terms would cancel.
        peak = jnp.log(jnp.maximum(y, 1))
        return (y * peak - y - gammaln(y + 1)) + (y * (s - peak) - (jnp.exp(s) - y))

    def draw(self, key: Array, s: Array) -> Array:
        return _draw_poisson(key, jnp.exp(s))

    def cdf(self, y: Array, s: Array) -> Array:
        return upper_gamma(y + 1, jnp.exp(s))

    def given(self, s: Array) -> tuple[Array, Array]:
        return jnp.exp(s), jnp.exp(s)

    def moments(self, mu: Array, S: Array) -> tuple[Array, Array]:
        return _log_normal_mixture(mu, S, 0)


@dataclass(frozen=True, eq=False)
class _NegativeBinomial(_Count):
    concentration: Any
    needs: ClassVar[str] = _Count.needs + ", and concentration positive"

    def is_valid(self) -> Array:
        return self.concentration > 0

    def log_density(self, y: Array, s: Array) -> Array:
        k = self.concentration
        constant = rising_excess(k, y) - gammaln(y + 1)
        return constant + (y * s - (k + y) * _softplus(s - jnp.log(k)))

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
        return _log_normal_mixture(mu, S, 1 / self.concentration)


@dataclass(frozen=True, eq=False)
class _Binomial(_Count):
    trials: Any
    needs: ClassVar[str] = "the successes must be a whole number from 0 to trials, itself whole"

    def is_valid(self) -> Array:
        return _Count.accepts(self, self.trials)

    def accepts(self, y: Array) -> Array:
        return _Count.accepts(self, y) & (y <= self.trials)

    def log_density(self, y: Array, s: Array) -> Array:
        ways = gammaln(self.trials + 1) - gammaln(y + 1) - gammaln(self.trials - y + 1)
        return ways - (y * _softplus(-s) + (self.trials - y) * _softplus(s))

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


def _softplus(x: Array) -> Array:
    """log(1 + e^x), with derivatives of every order that neither overflow nor cancel."""
    return jnp.where(x > 0, x, 0) + jnp.log1p(jnp.exp(jnp.where(x > 0, -x, x)))


def poisson() -> Noise:
    """Counts whose mean and variance are exp(h).

    >>> known = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, sj.noise.poisson(), 0.0, 0.0)
    >>> print(f"{sj.log_likelihood(known, None, [1]):.4f}")
    -1.0000
    """
    return _Poisson()


def negative_binomial(concentration: Any) -> Noise:
    """Counts with the mean exp(h), and the variance mean + mean^2 / `concentration`.

    >>> R = sj.noise.negative_binomial(1.0)
    >>> known = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, R, 0.0, 0.0)
    >>> print(f"{jnp.exp(sj.log_likelihood(known, None, [1])):.4f}")
    0.2500
    """
    return _NegativeBinomial(concentration)


def binomial(trials: Any) -> Noise:
    """The successes in so many `trials`, where h is the logit of the chance of each.

    >>> known = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, sj.noise.binomial(4), 0.0, 0.0)
    >>> print(f"{jnp.exp(sj.log_likelihood(known, None, [2])):.4f}")
    0.3750
    """
    return _Binomial(trials)
