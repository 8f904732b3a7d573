"""The covariance of an estimate, and the parameters for which there is none."""

import enum

import numpy as np
from jax import Array

from sigmajax._xla import namespace, or_nan
from sigmajax.estimation.optimizers._run import Point
from sigmajax.estimation.optimizers._scoring import propose
from sigmajax.estimation.uncertainty._curvature import Frame


class Flag(enum.IntEnum):
    """What is special about an entry of the parameters."""

    NONE = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    MOVING = 3


def invert(frame: Frame, curvature: Array) -> Array:
    """A root of the covariance of z, given the curvature on the axes. NaN if that is no maximum."""
    return or_nan("solve", or_nan("cholesky", curvature), frame.axes.T).T


def flag(frame: Frame, point: Point, outward: Array, jacobian: Array) -> Array:
    """The `Flag` of each entry. `jacobian` is that of the entries in z."""
    xp, eps = namespace(point), np.finfo(jacobian.dtype).eps

    def reaches(which: Array) -> Array:
        return ((jacobian != 0) & which).any(1)

    # Even if a flat direction had the curvature of rounding error, it would add to this variance.
    along_flat = xp.abs(jacobian @ frame.flat).max(1) > 0.1 * eps**0.5 * xp.abs(
        jacobian @ frame.axes
    ).max(1)
    unseen = (frame.errors == 0) & ~frame.at_bound
    moving = xp.abs(propose(point, outward, 0.0, 0.0, np.inf)[0]) > 0.01 * frame.errors
    return xp.select(
        [reaches(frame.at_bound), reaches(unseen) | along_flat, reaches(moving)],
        [Flag.BOUNDARY.value, Flag.UNIDENTIFIED.value, Flag.MOVING.value],
    )
