"""Sort the directions about an estimate into those that the data determine and the others."""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import flatness, unit_scale
from sigmajax._xla import namespace, or_nan
from sigmajax.estimation._objective import Objective
from sigmajax.estimation.optimizers._run import Point, Trail
from sigmajax.estimation.optimizers._scoring import NEAR_BOUND, REACH


class Flag(enum.IntEnum):
    """What is special about an entry of the parameters."""

    NONE = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    MOVING = 3
    UNBOUNDED = 4
    SKEWED = 5


class Frame(NamedTuple):
    """Directions in z, as columns. A column that is not zero in one matrix is so in the other."""

    axes: Array
    """Uncorrelated, and one standard error long."""
    flat: Array
    """Along these the data say nothing. In units of `errors` their length is 1."""
    errors: Array
    """The standard error that each z would have alone, or 0 if the data do not see it."""
    outward: Array
    size: Array
    at_bound: Array
    unseen: Array
    lost: Array
    """Seen far less well than at some point on the way."""
    trapped: Array

    @classmethod
    def at(cls, objective: Objective, point: Point, trail: Trail) -> "Frame":
        """A parameter at a bound is held there. One that has run far off counts as unseen.

        Flat directions are found in the expected information, which is singular all along a
        ridge, where the observed one is so only at its very top.
        """
        assert point.information is not None
        xp, errors = namespace(point), unit_scale(point.information)
        outward, size = trail.outward(objective.layout.outward(point.z)), objective.size(point.z)
        lost = xp.diagonal(point.information) < 1e-4 * trail.seen
        pushed = point.gradient * outward > REACH * xp.diagonal(point.information)
        at_bound = objective.layout.with_columns((errors > NEAR_BOUND) & pushed)
        unseen = ~at_bound & ((errors == 0) | (lost & (outward == 0) & (errors > 1e3 * size)))
        held = at_bound | unseen
        scale = xp.where(held, 0, errors)
        scaled = scale[:, None] * point.information * scale - xp.diag(
            held * xp.cumsum(xp.ones_like(scale))
        )
        values, vectors = or_nan("eigh", scaled)
        curved, free = values > flatness(scale.dtype), values > -0.5
        axes = xp.where(curved, scale[:, None] * vectors / xp.sqrt(values), 0)
        flat = xp.where(free, scale[:, None], (unseen * size)[:, None]) * vectors
        # A parameter that belongs away from its bound, but is too near it for EM or optax to move.
        trapped = ((errors > NEAR_BOUND) & (point.gradient * outward * errors < -1)).any()
        flat = xp.where(curved, 0, flat)
        return cls(axes, flat, errors, outward, size, at_bound, unseen, lost & ~at_bound, trapped)


def on_flat(rows: Array, root: Array, flat: Array) -> Array:
    """Which linear functions of z change along a flat direction by more than rounding explains.

    Even with the curvature of rounding error, that direction would add to their variance.
    """
    xp, least = namespace(rows, root), 0.1 * float(np.finfo(root.dtype).eps) ** 0.5
    return xp.abs(rows @ flat).max(-1) > least * xp.abs(rows @ root).max(-1)


def leaning_on(rows: Array, some: Array, root: Array) -> Array:
    """Which linear functions of z get a tenth as much variance from `some` as from `root`."""
    xp = namespace(rows, root)
    return xp.abs(rows @ some).max(1) > 0.1**0.5 * xp.abs(rows @ root).max(1)
