"""Sines and cosines in float64 as plain arithmetic, which a CPU does several at a time.

These are faster than XLA's own, and within two units in the last place. They are for lowering only:
derivatives are taken before they are put in.
"""

import math
from fractions import Fraction

import jax.numpy as jnp
from jax import Array, lax

_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910")
_HEAD, _LONGER_HEAD = (Fraction(int(_HALF_PI * 2**bits), 2**bits) for bits in (40, 81))
_PIECES = float(_HEAD), float(_LONGER_HEAD - _HEAD), float(_HALF_PI - _LONGER_HEAD)
"""Cody and Waite's split of pi / 2. The first two times an integer below `LARGEST` are exact."""

LARGEST = 2.0**12
"""Larger arguments are left to XLA."""


def _taylor_tail(square: Array, first: int) -> Array:
    """cos(r) - 1 for `first` 0 and sin(r) / r - 1 for 1, given r squared, for |r| <= pi / 4."""
    tail = jnp.zeros_like(square)
    for i in range(8, 0, -1):
        tail = (tail + (-1) ** i / math.factorial(first + 2 * i)) * square
    return tail


def _shifted_sine(x: Array, shift: int) -> Array:
    """sin(x + shift pi / 2), from what is left of x after a whole number of quarter turns."""
    turns, r = jnp.floor(x * (2 / math.pi) + 0.5), x
    for piece in _PIECES:
        r -= turns * piece
    quadrant = turns + shift - 4 * jnp.floor((turns + shift) / 4)
    sin = jnp.where(r == 0, r, r + r * _taylor_tail(r * r, 1))  # A zero keeps its sign.
    y = jnp.where((quadrant == 0) | (quadrant == 2), sin, 1 + _taylor_tail(r * r, 0))
    return jnp.where(quadrant < 2, y, -y)


def sine(x: Array, cosine: bool) -> Array:
    """The sine or cosine of x. As the result of a branch, it is also computed only once."""
    return lax.cond(
        jnp.all(jnp.abs(x) < LARGEST),
        lambda: _shifted_sine(x, int(cosine)),
        lambda: jnp.cos(x) if cosine else jnp.sin(x),
    )
