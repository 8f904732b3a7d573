"""A measurement that is not Gaussian: its density given the signal, and what follows from that."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import gammaln

from sigmajax._linalg import root_or_zero
from sigmajax._xla import choose
from sigmajax.noise._base import Noise
from sigmajax.noise._quadrature import Tilted, tilt

_GRID = np.linspace(-8, 8, 321)
"""Standard deviations of the signal, for predictions, whose integrands may be close to a step."""

_GRID_WEIGHTS = np.exp(-(_GRID**2) / 2) / np.exp(-(_GRID**2) / 2).sum()


def on_grid(
    function: Callable[[Array], Any], mu: Array, S: Array, weights: Any = _GRID_WEIGHTS
) -> Any:
    """The mean of a function of the signal under N(mu, S), or with other `weights` its sums."""
    values = jax.vmap(function)(mu + root_or_zero(S) * _GRID.astype(mu.dtype))
    return jax.tree.map(lambda x: weights.astype(mu.dtype) @ x, values)


def hermite_weights(count: int) -> np.ndarray:
    """The `weights` that give coefficients on the orthonormal Hermite polynomials from 1 on."""
    norms = np.sqrt(np.cumprod(np.arange(1.0, count + 1)))
    return (np.polynomial.hermite_e.hermevander(_GRID, count)[:, 1:] / norms).T * _GRID_WEIGHTS


_STIRLING_FROM = 50
"""From here on three terms of Stirling's series leave an error below 1e-15."""


def _stirling_remainder(x: Array) -> Array:
    return (1 / 12 - (1 / 360 - 1 / (1260 * x * x)) / (x * x)) / x


def rising_excess(k: Array, y: Array) -> Array:
    """log(Gamma(k + y) / Gamma(k) / k^y). For large k that cancels: use Stirling's series."""
    is_small = k < _STIRLING_FROM
    small, large = jnp.where(is_small, k, 1), jnp.where(is_small, _STIRLING_FROM, k)
    series = (large + y - 0.5) * jnp.log1p(y / large) - y
    series += _stirling_remainder(large + y) - _stirling_remainder(large)
    return jnp.where(is_small, gammaln(small + y) - gammaln(small) - y * jnp.log(small), series)


def factorial_excess(n: Array) -> Array:
    """log(n!) less n log n - n, which is all that does not cancel in a count's density."""
    is_small = n < _STIRLING_FROM
    small, large = jnp.where(is_small, n, 1), jnp.where(is_small, _STIRLING_FROM, n)
    direct = gammaln(small + 1) - small * jnp.log(jnp.where(small > 0, small, 1)) + small
    return jnp.where(is_small, direct, jnp.log(2 * np.pi * large) / 2 + _stirling_remainder(large))


class Density(Noise):
    """p(y | s) for one entry y of a measurement. Its methods take scalars, as are its fields."""

    needs: ClassVar[str] = "y must be finite"
    """What `accepts` asks of y and of the fields, in words."""
    on_input: ClassVar[str] = ""
    """Any advice of its own for an input that is NaN."""
    discrete: ClassVar[bool] = False
    allows_any_signal: ClassVar[bool] = True
    """Whether a y that can occur has a density at every signal."""
    has_log_link: ClassVar[bool] = False
    """Whether the signal is the logarithm of a mean that may be zero."""
    heavy_tailed: ClassVar[bool] = False
    """Whether it may be, so that a measurement can be believed or taken for an outlier."""

    def numbers(self) -> dict[str, Any]:
        """The fields that have a value for each entry."""
        return self.arguments()

    def at(self, u: Any) -> "Density":
        """This model at a row's inputs."""
        return replace(self, **{k: v(u) for k, v in self.numbers().items() if callable(v)})

    def reads(self, y: Array, s: Array) -> Array:
        """A number that is NaN if an input that this model reads is."""
        return sum((jnp.abs(value) for value in self.numbers().values()), jnp.zeros_like(s))

    def is_valid(self) -> Array | bool:
        """Whether the fields are in range."""
        return True

    def accepts(self, y: Array) -> Array:
        """Whether y is a value that can occur."""
        return jnp.isfinite(y)

    def log_density(self, y: Array, s: Array) -> Array:
        """log p(y | s)."""
        raise NotImplementedError

    def draw(self, key: Array, s: Array) -> Array:
        """A random y."""
        raise NotImplementedError

    def cdf(self, y: Array, s: Array) -> Array:
        """P(Y <= y | s)."""
        raise NotImplementedError

    def given(self, s: Array) -> tuple[Array, Array]:
        """The mean and variance of y given s."""
        raise NotImplementedError

    def centre(self, s: Array) -> Array:
        """What y would be without noise."""
        return self.given(s)[0]

    def tilt(self, y: Array, mu: Array, S: Array) -> Tilted:
        """The product of p(y | s) and N(s; mu, S). This serves a density that is log-concave."""
        return tilt(partial(self.log_density, y), mu, S)

    def predictive(self, key: Array, mu: Array, S: Array) -> "Density":
        """A model whose `moments` and `tails` are those of y, when s is N(mu, S)."""
        return self

    def moments(self, mu: Array, S: Array) -> tuple[Array, Array]:
        """The mean and variance of y."""
        mean, within = on_grid(self.given, mu, S)
        return mean, within + on_grid(lambda s: (self.given(s)[0] - mean) ** 2, mu, S)

    def tails(self, y: Array, mu: Array, S: Array) -> Array:
        """P(Y < y) and P(Y <= y)."""
        if not self.discrete:
            return jnp.stack([on_grid(partial(self.cdf, y), mu, S)] * 2)
        ends = jnp.stack([jnp.ceil(y) - 1, jnp.floor(y)])
        return jnp.where(ends < 0, 0, on_grid(partial(self.cdf, jnp.maximum(ends, 0)), mu, S))

    def quantile(self, probability: Array, mu: Array, S: Array) -> Array:
        """The least y with P(Y <= y) at least `probability`, by bisection of its inverse sinh."""

        def halve(_: int, bracket: tuple[Array, Array]) -> tuple[Array, Array]:
            middle = (bracket[0] + bracket[1]) / 2
            below = self.tails(jnp.sinh(middle), mu, S)[1] < probability
            return choose(below, (middle, bracket[1]), (bracket[0], middle))

        far = jnp.full_like(mu + S, 40)
        high = lax.fori_loop(0, 64, halve, (-far, far))[1]
        return jnp.where(jnp.isnan(mu + S), jnp.nan, jnp.sinh(high))
