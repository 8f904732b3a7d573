"""Sines, cosines and angles in float64 as plain arithmetic, which a CPU does several at a time.

These are faster than XLA's own, and within three units in the last place. They are for lowering
only: derivatives are taken before they are put in.
"""

import math
from collections.abc import Callable
from fractions import Fraction

import jax.numpy as jnp
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910")
_HEAD, _LONGER_HEAD = (Fraction(int(_HALF_PI * 2**bits), 2**bits) for bits in (40, 81))
_PIECES = float(_HEAD), float(_LONGER_HEAD - _HEAD), float(_HALF_PI - _LONGER_HEAD)
"""Cody and Waite's split of pi / 2. The first two times an integer below `LARGEST` are exact."""

LARGEST = 2.0**12
"""Sines of larger arguments are left to XLA."""

_TAN_EIGHTH = math.sqrt(2) - 1


def _series(divisor: Callable[[int], int], reach: float, terms: int) -> Callable[[Array], Array]:
    """The sum over i >= 1 of (-r^2)^i / divisor(i) for |r| <= `reach`, economised to few terms."""
    taylor = Polynomial([(-1) ** i / divisor(i) for i in range(2, 25)])
    short = taylor.convert([0, reach**2], Chebyshev).truncate(terms - 1).convert(kind=Polynomial)

    def tail(r: Array) -> Array:
        # Estrin's scheme, in which few operations wait for each other.
        parts, power = short.coef.tolist(), r * r
        while len(parts) > 1:
            paired = [a + b * power for a, b in zip(parts[::2], parts[1::2], strict=False)]
            parts, power = paired + parts[2 * len(paired) :], power * power
        return r * r * (r * r * parts[0] - 1 / divisor(1))

    return tail


_cos_tail = _series(lambda i: math.factorial(2 * i), math.pi / 4, 7)  # cos(r) - 1
_sin_tail = _series(lambda i: math.factorial(2 * i + 1), math.pi / 4, 7)  # sin(r) / r - 1
_atan_tail = _series(lambda i: 2 * i + 1, _TAN_EIGHTH, 11)  # atan(r) / r - 1


def _shifted_sine(x: Array, shift: Array) -> Array:
    """sin(x + shift pi / 2), from what is left of x after a whole number of quarter turns."""
    turns, r = jnp.floor(x * (2 / math.pi) + 0.5), x
    for piece in _PIECES:
        r -= turns * piece
    quadrant = turns + shift - 4 * jnp.floor((turns + shift) / 4)
    sin = jnp.where(r == 0, r, r + r * _sin_tail(r))  # A zero keeps its sign.
    y = jnp.where((quadrant == 0) | (quadrant == 2), sin, 1 + _cos_tail(r))
    return jnp.where(quadrant < 2, y, -y)


def sine(x: Array, cosine: Array) -> Array:
    """The sines of x, or cosines where flagged. A branch's result is computed only once."""
    y, large = _shifted_sine(x, cosine.astype(x.dtype)), jnp.abs(x) >= LARGEST

    def with_large() -> Array:
        return jnp.where(large, jnp.where(cosine, jnp.cos(x), jnp.sin(x)), y)

    return lax.cond(large.any(), with_large, lambda: y)


def arctan2(y: Array, x: Array) -> Array:
    """The angle of (x, y), from that of its image in the first eighth of the circle."""
    steep = jnp.abs(y) > jnp.abs(x)
    low, high = jnp.abs(jnp.where(steep, x, y)), jnp.abs(jnp.where(steep, y, x))
    # Past a sixteenth, the angle is measured from the diagonal. The scale keeps the sums in range.
    turned, scale = low > _TAN_EIGHTH * high, jnp.where(high > 1, 0.5, 2.0**64)
    rise = jnp.where(turned, scale * low - scale * high, low)
    run = jnp.where(turned, scale * low + scale * high, high)
    r = jnp.where(low == high, 0, rise / run)
    angle = r + r * _atan_tail(r) + jnp.where(turned | (low == jnp.inf), math.pi / 4, 0)
    angle = jnp.where(steep, math.pi / 2 - angle, angle)
    angle = jnp.where(jnp.signbit(x), math.pi - angle, angle)
    return jnp.where(jnp.signbit(y), -angle, angle)
