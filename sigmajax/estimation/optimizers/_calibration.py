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

_CAUTION = 1
"""The damping of an entry near zero, in a first step from a singular information. It halves it."""

_CALIBRATED = 10
"""An expected gain. With less, a step is short enough to be judged by what it gains."""

_TOO_NARROW, _NEAR_ENOUGH = 300, 2
"""Scoring's step in a logarithm, which is about the factor by which a variance is too small. The
first is more than a rough start gives. From there it grows until the second."""

_EXPLAINED = 100
"""The factor by which a step has cut that. With more, the dynamics were wrong and not the noise."""

_HELD = 1e12
"""A damping under which an entry stays where it is."""


class Calibration(NamedTuple):
    """For each entry of z, what changes in the next step. Both are zero in a usual climb."""

    damping: Array
    growth: Array
    """How far a logarithm may move from its bound."""
    wanted: Array
    """Scoring's own step from that bound, for this entry alone."""
    at_start: Array
    """One flag: whether no point has been seen yet."""
    too_wide: Array
    """Another: whether the variances were all too large at the start, and still are."""

    @classmethod
    def first(cls, z: Array) -> "Calibration":
        """Before any step."""
        zero = namespace(z).zeros_like(z)
        return cls(zero, zero, zero + np.inf, ~zero.any(), zero.any())

    def at(self, point: Point, toward_bound: Array, measurements: Any) -> "Calibration":
        """The next one. Variances that are too small grow alone, and large ones shrink nearly so.

        The first step from a singular information is restrained too. It has to share a gain between
        entries that it cannot tell apart, as an ARMA model's at zero, and is best kept short.
        """
        assert point.information is not None
        xp, errors = namespace(point.z), unit_scale(point.information)
        step = -toward_bound * point.gradient * errors**2
        stays = (step > _TOO_NARROW) & (_EXPLAINED * step > self.wanted)
        grows = xp.where(self.growth > 0, step > _NEAR_ENOUGH, stays) & (errors < 1)
        growth = xp.log(xp.where(grows, 2 * step, 1)) / 2  # Exact for a standard deviation.

        look, nothing = (
            partial(_gain_and_singularity, point, errors),
            (0 * growth[0], growth[0] < 0),
        )
        gain, singular = branch(self.at_start | self.too_wide, look, lambda: nothing)
        share, (low, high) = 4 * gain / measurements, _ALL_TOO_WIDE
        too_wide = self.too_wide | (self.at_start & (low < share) & (share < high))
        too_wide &= gain > _CALIBRATED
        level = xp.maximum(too_wide * _RESTRAINT * gain, (self.at_start & singular) * _CAUTION)
        # The entries that set the scale are many errors from zero, and are hardly restrained.
        size = xp.maximum(xp.where(toward_bound, 1, abs(point.z)), errors)
        restraint = xp.where((level > 0) & (errors > 0), level * (errors / size) ** 2, 0)
        damping = xp.where(grows.any(), _HELD * ~grows, restraint).astype(errors.dtype)
        return Calibration(damping, growth.astype(step.dtype), step, nothing[1], too_wide)


def _gain_and_singularity(point: Point, errors: Array) -> tuple[Array, Array]:
    """The gain that scoring expects, and whether the entries that the data see are confounded."""
    assert point.information is not None
    xp, ridge = namespace(errors), flatness(errors.dtype) * np.eye(len(errors), dtype=errors.dtype)
    A = errors[:, None] * point.information * errors + xp.diag(errors == 0)
    score = point.gradient * errors
    gain = score @ or_nan("solve", A + ridge, score) / 2
    return gain, ~xp.isfinite(or_nan("cholesky", A - ridge)).all()
