"""Real measurements with outliers, or from a sensor that saturates."""

from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import betainc, erfc, ndtr
from jax.scipy.stats import norm

from sigmajax._linalg import HALF_THE_DIGITS, precision
from sigmajax._xla import choose
from sigmajax.noise._base import Noise
from sigmajax.noise._density import Density, on_grid, rising_excess
from sigmajax.noise._quadrature import Tilted, tilt

OF_THE_SIGNAL = (
    "For noise that grows with the signal, give censored a `proportional`, or write the density "
    "with noise.custom."
)


class _StudentT(Density):
    df: Any
    scale: Any
    needs: ClassVar[str] = "df and scale must be positive and finite"

    heavy_tailed: ClassVar[bool] = True

    def is_valid(self) -> Array:
        return (self.df > 0) & (self.scale > 0) & (self.df + self.scale < np.inf)

    def log_density(self, y: Array, s: Array) -> Array:
        constant = rising_excess(self.df / 2, 0.5) - jnp.log(2 * np.pi * self.scale**2) / 2  # type: ignore[arg-type]
        return constant - (self.df + 1) / 2 * jnp.log1p(((y - s) / self.scale) ** 2 / self.df)

    def tilt(self, y: Array, mu: Array, S: Array) -> Tilted:
        return tilt(partial(self.log_density, y), mu, S, guess=y)

    def draw(self, key: Array, s: Array) -> Array:
        return s + self.scale * jax.random.t(key, self.df, dtype=s.dtype)

    def cdf(self, y: Array, s: Array) -> Array:
        df, z = jnp.minimum(self.df, 1 / precision(s.dtype, HALF_THE_DIGITS)), (y - s) / self.scale
        tail = betainc(df / 2, jnp.full_like(z, 0.5), df / (df + z * z)) / 2
        return jnp.where(z < 0, tail, 1 - tail)

    def given(self, s: Array) -> tuple[Array, Array]:
        finite = self.df > 2
        return s, jnp.where(
            finite, self.scale**2 * self.df / jnp.where(finite, self.df - 2, 1), np.inf
        )

    def moments(self, mu: Array, S: Array) -> tuple[Array, Array]:
        return mu, S + self.given(mu)[1]


def _gaussian_tail(z: Array) -> tuple[Array, Array, Array]:
    """log Phi(z), its slope, and 1 plus its curvature, which is a truncated normal's variance."""
    far = z < -4
    near, x = jnp.where(far, 0, z), jnp.where(far, -z, 4)
    mass = erfc(-near / 2**0.5) / 2
    slope = norm.pdf(near) / mass

    def deepen(rest: Array, i: Array) -> tuple[Array, None]:
        return i / (x + rest), None  # Laplace's continued fraction, from its far end.

    rest = lax.scan(deepen, 0 * x, jnp.arange(40, 1, -1, dtype=x.dtype))[0]
    excess = 1 / (x + rest)
    tail = norm.logpdf(x) - jnp.log(x + excess), x + excess, excess * (rest - excess)
    return choose(far, tail, (jnp.log(mass), slope, 1 - slope * (slope + near)))


class Censored(Density):
    """The result of `censored`. Its products with a Gaussian have closed forms."""

    variance: Any
    low: Any
    high: Any
    needs: ClassVar[str] = (
        "variance must be positive, and low below high. A limit that does not apply is -inf or "
        "inf, and never NaN"
    )
    on_input: ClassVar[str] = (
        "If it is a limit of noise.censored that does not apply there, fill it with -inf for low, "
        "or inf for high"
    )

    def is_valid(self) -> Array:
        return (self.variance >= 0) & (self.variance < np.inf) & (self.low < self.high)

    def log_density(self, y: Array, s: Array) -> Array:
        """At a limit, the log of the chance of lying there or beyond."""
        return self.tilt(y, s, jnp.zeros_like(s)).log_mass

    def tilt(self, y: Array, mu: Array, S: Array) -> Tilted:
        """Kalman's update within the limits, and a truncated normal's moments at them."""
        total = S + self.variance
        sd, side = jnp.sqrt(total), jnp.where(y >= self.high, 1, -1).astype(S.dtype)
        limited = (y <= self.low) | (y >= self.high)
        z = (jnp.where(y >= self.high, self.high, jnp.where(limited, self.low, y)) - mu) / sd
        log_mass, slope, kept = _gaussian_tail(-side * z)
        inside = norm.logpdf(z) - jnp.log(sd), z, 0 * z
        log_mass, pull, kept = choose(limited, (log_mass, side * slope, kept), inside)
        return Tilted(
            log_mass, pull / sd, (kept - 1) / total, S * (self.variance + S * kept) / total
        )

    def draw(self, key: Array, s: Array) -> Array:
        noise = jnp.sqrt(self.variance) * jax.random.normal(key, dtype=s.dtype)
        return jnp.clip(s + noise, self.low, self.high)

    def centre(self, s: Array) -> Array:
        return jnp.clip(s, self.low, self.high)

    def given(self, s: Array) -> tuple[Array, Array]:
        return self.moments(s, jnp.zeros_like(s))

    def moments(self, mu: Array, S: Array) -> tuple[Array, Array]:
        sd, centre = jnp.sqrt(S + self.variance), jnp.clip(mu, self.low, self.high)
        limits = jnp.stack([self.low, self.high])
        a, b = (jnp.where(jnp.isinf(limits), mu + jnp.sign(limits) * 40 * sd, limits) - mu) / sd
        c, below, above = (centre - mu) / sd, ndtr(a), ndtr(-b)  # All is measured from c.
        inside, (pa, pb) = ndtr(b) - below, norm.pdf(jnp.stack([a, b]))
        inside = jnp.where(a > 0, ndtr(-a) - above, inside)
        first = (a - c) * below + (b - c) * above + pa - pb - c * inside
        second = (a - c) ** 2 * below + (b - c) ** 2 * above + (1 + c**2) * inside
        second += (a - 2 * c) * pa - (b - 2 * c) * pb
        return centre + sd * first, sd**2 * jnp.maximum(second - first**2, 0)

    def tails(self, y: Array, mu: Array, S: Array) -> Array:
        """Each limit holds all the chance of lying beyond it."""
        chance = ndtr((jnp.clip(y, self.low, self.high) - mu) / jnp.sqrt(S + self.variance))
        below = jnp.where(y <= self.low, 0, chance)
        return jnp.stack([below, jnp.where(y >= self.high, 1, jnp.where(y < self.low, 0, chance))])


class Proportional(Density):
    """`Censored`, with a variance that grows with the signal."""

    variance: Any
    low: Any
    high: Any
    proportional: Any

    needs: ClassVar[str] = Censored.needs
    on_input: ClassVar[str] = Censored.on_input

    def _variance_at(self, s: Array) -> Array:
        return self.variance + (self.proportional * s) ** 2

    def _at_signal(self, s: Array) -> Censored:
        variance = self._variance_at(s)
        return Censored(
            jnp.where(variance == 0, _no_variance(s.dtype), variance), self.low, self.high
        )

    def is_valid(self) -> Array:
        return Censored(self.variance, self.low, self.high).is_valid() & jnp.isfinite(
            self.proportional
        )

    def log_density(self, y: Array, s: Array) -> Array:
        """Without any variance, y is either certain to be past its limit, or has no density."""
        exact = self._variance_at(s) == 0
        past = ((y <= self.low) & (s <= self.low)) | ((y >= self.high) & (s >= self.high))
        unit = Censored(jnp.ones_like(s), self.low, self.high)
        value = choose(exact, unit, self._at_signal(s)).log_density(y, s)
        return jnp.where(exact, jnp.where(past, 0, -np.inf), value)

    def tilt(self, y: Array, mu: Array, S: Array) -> Tilted:
        """The likelihood peaks near s = y, or has a step at the limit that y has reached."""
        return tilt(partial(self.log_density, y), mu, S, guess=jnp.clip(y, self.low, self.high))

    def draw(self, key: Array, s: Array) -> Array:
        return self._at_signal(s).draw(key, s)

    def centre(self, s: Array) -> Array:
        return self._at_signal(s).centre(s)

    def given(self, s: Array) -> tuple[Array, Array]:
        return self._at_signal(s).given(s)

    def tails(self, y: Array, mu: Array, S: Array) -> Array:
        """Each limit holds all the chance of lying beyond it."""
        return on_grid(lambda s: self._at_signal(s).tails(y, s, 0 * s), mu, S)


def _no_variance(dtype: Any) -> float:
    """Stands for a variance of 0 in predictions. Its root can be divided by, and squared again."""
    return float(np.finfo(dtype).tiny) ** 0.5


def student_t(df: Any, scale: Any) -> Noise:
    """h plus noise from Student's t distribution, which discounts outliers.

    Args:
        df: Its degrees of freedom. The fewer they are, the heavier are its tails.
        scale: The factor on the noise.

    Returns:
        A noise model, to stand as the `R` of a `StateSpace`.

    >>> R = sj.noise.student_t(df=3, scale=0.1)
    >>> level = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, R, 0.0, 1.0)
    >>> print(f"{sj.filter(level, None, [1.1, 0.9, 50.0]).means[-1, 0]:.1f}")
    1.0
    """
    return _StudentT(df, scale)


def censored(
    variance: Any, low: Any = -np.inf, high: Any = np.inf, proportional: Any = 0.0
) -> Noise:
    """h plus Gaussian noise, where a value at or past a limit says only that it is there or beyond.

    Args:
        variance: That of the noise where h is 0. It may be 0 if `proportional` is not.
        low: The lower limit, such as one of quantification. It is -inf where there is none.
        high: The upper limit, or inf.
        proportional: The variance is `variance + (proportional * h) ** 2`.

    Returns:
        A noise model, to stand as the `R` of a `StateSpace`.

    >>> R = sj.noise.censored(1.0, high=0.0)
    >>> level = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, R, 0.0, 1.0)
    >>> print(f"{jnp.exp(sj.log_likelihood(level, None, [0.0])):.4f}")
    0.5000
    """
    if isinstance(variance, Noise):
        raise TypeError(f"The variance of censored cannot be a noise model. {OF_THE_SIGNAL}")
    if isinstance(proportional, int | float) and proportional == 0:
        return Censored(variance, low, high)
    return Proportional(variance, low, high, proportional)
