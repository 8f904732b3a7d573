"""A density that the user writes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from scipy.special import ndtri

from sigmajax.noise._base import Noise, as_default_key
from sigmajax.noise._density import Density
from sigmajax.noise._quadrature import Tilted, tilt

_DRAWS = 4000
"""Of `sample`, for each prediction. Nothing else tells which values y can take."""


class Custom(Density):
    """The result of `custom`. `u` is a row's inputs, once that is known."""

    density: Callable[[Array, Array, Any], Array]
    sample: Callable[[Array, Array, Any], Array] | None
    u: Any = None

    heavy_tailed: ClassVar[bool] = True

    def numbers(self) -> dict[str, Any]:
        """It has none: its parameters are inside its functions."""
        return {}

    def at(self, u: Any) -> "Custom":
        return replace(self, u=u)

    def reads(self, y: Array, s: Array) -> Array:
        return self.log_density(y, s)

    def log_density(self, y: Array, s: Array) -> Array:
        return self.density(y, s, self.u)

    def tilt(self, y: Array, mu: Array, S: Array) -> Tilted:
        """It may have heavy tails about s = y, and so give a second peak there."""
        return tilt(partial(self.log_density, y), mu, S, guess=y)

    def draw(self, key: Array, s: Array) -> Array:
        return s * jnp.nan if self.sample is None else self.sample(as_default_key(key), s, self.u)

    def given(self, s: Array) -> tuple[Array, Array]:
        """Unknown. The filter, which runs often, does not pay for draws."""
        return s * jnp.nan, s * jnp.nan

    def centre(self, s: Array) -> Array:
        """Unknown, so the signal stands for it."""
        return s

    def predictive(self, key: Array, mu: Array, S: Array) -> Density:
        """Draws of y, over signals at the quantiles of their distribution."""
        z = ndtri((np.arange(_DRAWS) + 0.5) / _DRAWS).astype(mu.dtype)
        return _Draws(jax.vmap(self.draw)(jax.random.split(key, _DRAWS), mu + jnp.sqrt(S) * z))


class _Draws(Density):
    draws: Array

    def moments(self, mu: Array, S: Array) -> tuple[Array, Array]:
        return self.draws.mean(), self.draws.var(ddof=1)

    def given(self, s: Array) -> tuple[Array, Array]:
        return s * jnp.nan, s * jnp.nan

    def tails(self, y: Array, mu: Array, S: Array) -> Array:
        """y is one more draw, so its rank among them is uniform if the model is right."""
        ranks = jnp.stack([(self.draws < y).sum(), (self.draws <= y).sum() + 1])
        return ranks.astype(y.dtype) / (_DRAWS + 1)

    def quantile(self, probability: Array, mu: Array, S: Array) -> Array:
        return jnp.quantile(self.draws, probability, method="nearest")


def custom(
    log_density: Callable[[Array, Array, Any], Any],
    sample: Callable[[Array, Array, Any], Any] | None = None,
) -> Noise:
    """A measurement with a density of your own, given the signal that h returns.

    Args:
        log_density: Maps the scalars y and signal, and u, to a scalar. It must be twice
            differentiable in the signal almost everywhere.
        sample: Maps a key, a signal and u to a random y. Simulations, forecasts of y and residuals
            need it.

    Returns:
        A noise model, to stand as the `R` of a `StateSpace`.

    >>> R = sj.noise.custom(lambda y, s, u: jax.scipy.stats.norm.logpdf(y, 0, jnp.exp(s / 2)))
    >>> volatility = sj.StateSpace(lambda x, u: 0.9 * x, lambda x, u: x, 0.1, R, 0.0, 0.5)
    >>> print(sj.filter(volatility, None, [0.1, 3.0]).means[:, 0] > 0)
    [False  True]
    """
    for name, function in {"log_density": log_density, "sample": sample or log_density}.items():
        if not callable(function):
            raise TypeError(f"{name} must be a function, got {function!r}.")
    return Custom(log_density, sample)
