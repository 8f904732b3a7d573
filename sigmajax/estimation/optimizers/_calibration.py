"""While the noise is on quite another scale than the data, bring it there before all else.

Any change of the variances then gains so much that it hides what a step does to the dynamics.
Those would drift unchecked, as far as the edge of stability.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import flatness, unit_scale
from sigmajax._xla import branch, namespace, or_nan
from sigmajax.estimation.optimizers._loop import Point

_ALL_TOO_WIDE = 0.8, 1.05
"""The gain that scoring expects, over a quarter of the measurements. It is 1 if the errors are
nothing beside their predicted spread, and within these limits up to a tenth of the variance."""

_RESTRAINT = 0.01
"""The share of that gain which it costs to move an entry by its own size."""

_CALIBRATED = 10
"""An expected gain. With less, a step is short enough to be judged by what it gains."""

_TOO_NARROW = 300
"""Scoring's step in a logarithm. That is about the factor by which a variance is too small."""

_HELD = 1e12
"""A damping under which an entry stays where it is."""


class Calibration(NamedTuple):
    """For each entry of z, what changes in the next step. Both are zero on the right scale."""

    damping: Array
    growth: Array
    """How far a logarithm may move from its bound."""
    too_wide: Array
    """One flag: whether the variances were all too large at the start, and still are."""

    @classmethod
    def none(cls, z: Array) -> "Calibration":
        """No change."""
        zero = namespace(z).zeros_like(z)
        return cls(zero, zero, zero.any())

    def at(self, point: Point, toward_bound: Array, measurements: Any) -> "Calibration":
        """The next one. The count of `measurements` is given at the start, and is 0 after it.

        Variances that are too small grow alone. If all are too large, they shrink nearly alone.
        """
        assert point.information is not None
        xp, errors = namespace(point.z), unit_scale(point.information)
        step = -toward_bound * point.gradient * errors**2
        grows = (step > _TOO_NARROW) & (errors < 1)
        growth = xp.log(xp.where(grows, 2 * step, 1)) / 2  # Exact for a standard deviation.

        wanted, (low, high) = self.too_wide | (measurements > 0), _ALL_TOO_WIDE
        gain = branch(wanted, partial(_expected_gain, point, errors), lambda: 0 * growth[0])
        too_wide = (low * measurements < 4 * gain) & (4 * gain < high * measurements)
        too_wide = (too_wide | self.too_wide) & (gain > _CALIBRATED)
        # The entries that set the scale are many errors from zero, and are hardly restrained.
        size = xp.maximum(xp.where(toward_bound, 1, abs(point.z)), errors)
        restraint = xp.where(too_wide & (errors > 0), _RESTRAINT * gain * (errors / size) ** 2, 0)
        damping = xp.where(grows.any(), _HELD * ~grows, restraint)
        return Calibration(damping.astype(errors.dtype), growth.astype(errors.dtype), too_wide)


def _expected_gain(point: Point, errors: Array) -> Array:
    ridge = flatness(errors.dtype) * np.eye(len(errors), dtype=errors.dtype)
    A, score = errors[:, None] * point.information * errors + ridge, point.gradient * errors
    return score @ or_nan("solve", A, score) / 2
