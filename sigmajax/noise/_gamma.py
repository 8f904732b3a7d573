"""The regularised upper incomplete gamma function, at a cost that has a bound."""

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import erfc, gammaincc

_LARGE = 200
"""The a from which the expansion is good to 1e-11. JAX's series grows longer with a."""

_TEMME = (
    (-1 / 3, 1 / 12, -2 / 135, 1 / 864, 1 / 2835, -139 / 777600, 1 / 25515, -571 / 261273600),
    (-1 / 540, -1 / 288, 1 / 378, -77 / 77760, 1 / 4860),
    (25 / 6048, -139 / 51840, 1 / 1296),
)
"""The Taylor series in eta of the coefficients of 1, 1/a and 1/a^2. See DLMF 8.12."""


def _uniform_expansion(a: Array, x: Array) -> Array:
    """Temme's. Where |eta| exceeds 1 the correction is below e^-100, and is left as it is at 1."""
    excess = jnp.clip(x / a - 1, -0.9, 10)
    # Near zero the root has no derivative and the difference cancels, so a series is used.
    near = jnp.abs(excess) < 0.05
    away = jnp.where(near, 1, excess)
    series = jnp.polyval(
        np.array([2 * (-1) ** k / k for k in range(12, 1, -1)], x.dtype), excess * near
    )
    eta = excess * jnp.sqrt(jnp.where(near, series, 2 * (away - jnp.log1p(away)) / away**2))
    c0, c1, c2 = (jnp.polyval(np.array(c[::-1], x.dtype), jnp.clip(eta, -1, 1)) for c in _TEMME)
    correction = jnp.exp(-a * eta**2 / 2) / jnp.sqrt(2 * np.pi * a) * (c0 + (c1 + c2 / a) / a)
    return erfc(eta * jnp.sqrt(a / 2)) / 2 + correction


def upper_gamma(a: Array, x: Array) -> Array:
    """`gammaincc(a, x)`, the chance that a Poisson count of mean x is below a."""
    large = a >= _LARGE
    small = gammaincc(jnp.where(large, 1, a), jnp.where(large, 1e-9, x))
    return jnp.where(large, _uniform_expansion(jnp.maximum(a, _LARGE), x), small)
