"""Open bounds on each of some numbers, and the map to them from free numbers z.

A number with one bound is the exponential of its z from that bound, and one with two is a logistic.
"""

import numpy as np
from jax import Array

from sigmajax._xla import namespace


class Bounds:
    """Each number is origin + span t, where t is z, its exponential or its logistic."""

    def __init__(self, low: np.ndarray, high: np.ndarray) -> None:
        below, above = np.isfinite(low), np.isfinite(high)
        self._two, self._one = below & above, below ^ above
        self._origin = np.select([below, above], [low, high], 0)
        self._span = np.select([self._two, above], [high - low, -1], 1)

    @property
    def has_both(self) -> np.ndarray:
        """Which numbers have two bounds."""
        return self._two

    def to_free(self, values: Array) -> Array:
        """The z at which the numbers have these values."""
        xp, dtype = namespace(values), values.dtype
        t = (values - self._origin.astype(dtype)) / self._span.astype(dtype)
        return xp.where(self._two, xp.log(t / (1 - t)), xp.where(self._one, xp.log(t), t))

    def from_free(self, z: Array) -> tuple[Array, Array]:
        """The numbers, and their slopes."""
        xp, one, two, span = namespace(z), self._one, self._two, self._span.astype(z.dtype)
        t, slope = z, xp.ones_like(z)
        if one.any():
            grown = xp.exp(xp.where(one, z, 0))
            t, slope = xp.where(one, grown, t), xp.where(one, grown, slope)
        if two.any():
            share, rest = (xp.exp(-xp.logaddexp(0, sign * z)) for sign in (-1, 1))
            t, slope = xp.where(two, share, t), xp.where(two, share * rest, slope)
        return self._origin.astype(z.dtype) + span * t, span * slope

    def curvature(self, z: Array) -> Array:
        """The second derivative of each number, over the first."""
        xp = namespace(z)
        return xp.where(self._two, -xp.tanh(z / 2), self._one.astype(z.dtype))

    def toward_bound(self, z: Array) -> Array:
        """The direction, 1 or -1, in which each z nears a bound, or 0 if it has none."""
        bounded = self._two | self._one
        return namespace(z).where(self._two & (z > 0), 1, -1 * bounded).astype(z.dtype)
