"""The step to the top of a quadratic model of the objective, damped and kept within a box.

All is solved in units in which the information has a unit diagonal, so no change of the user's
units alters a step.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import flatness, unit_scale
from sigmajax._xla import namespace, or_nan, together, while_loop
from sigmajax.estimation.optimizers._loop import Point

LONGEST_LOG_STEP = 2.0
"""In the logarithm of a bounded parameter. Beyond a factor of 7 the model is seldom any good."""

_CHANGES_PER_ENTRY = 4
"""How often an entry may be clamped or freed, on average. It only ends a cycle due to rounding."""

_SECANT_MAY_CANCEL = 0.99
"""The share of the information that a correction may take away, so steps grow 100-fold at most."""


_UNDERRATED = 1.2
"""A curvature along a step, over the model's. Beyond it a term of rank one is added, safely."""

_MENDING = 0.01
"""A share of the information's diagonal. Along a ridge the flat direction turns with each step, so
a correction is a little indefinite there. So much may be added to keep it."""


class Step(NamedTuple):
    """A change of z."""

    change: Array
    predicted_gain: Array
    clamped: Array
    """The entries that a side of the box has stopped."""


class Limits(NamedTuple):
    """How far each entry of z may move, besides `LONGEST_LOG_STEP` towards a bound."""

    from_bound: Array | float = np.inf
    unbounded: Array | float = np.inf


def _maximize_in_box(A: Array, g: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """The s that maximises g's - s'As/2 between `low` and `high`, and its clamped entries.

    This is the active-set method: head for the top, clamp each entry that meets a side, and free
    it if it then pulls away.
    """
    xp = namespace(g)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        s, clamped, changes_left = state
        reduced = xp.where(clamped[:, None] | clamped, xp.eye(len(g), dtype=g.dtype), A)
        direction = or_nan("solve", reduced, xp.where(clamped, 0, g - A @ s))
        room = xp.where(direction > 0, high - s, low - s) / direction
        room = xp.where(clamped | (direction == 0), np.inf, room)
        s, meets_side = s + xp.minimum(room.min(), 1) * direction, room.min() < 1
        inward = xp.where(high - s < s - low, -1, 1)
        pull = xp.where(clamped & (low < high), (g - A @ s) * inward, 0)
        changed = xp.where(meets_side, room == room.min(), (pull == pull.max()) & (pull > 0))
        return s, clamped ^ changed, (changes_left - 1) * changed.any()

    start = xp.zeros_like(g), xp.zeros_like(g, bool), xp.int32(_CHANGES_PER_ENTRY * len(g))
    return while_loop(lambda state: state[2] > 0, advance, start)[:2]


def newton_step(
    point: Point,
    toward_bound: Array,
    damping: Array | float = 0.0,
    correction: Array | float = 0.0,
    limits: Limits = Limits(),  # noqa: B008
) -> Step:
    """Solve (information + correction + damping * its diagonal) step = gradient, within limits.

    Damping shrinks the limits too. An entry without information stays where it is.
    """
    assert point.information is not None
    xp, scale = namespace(point.z), unit_scale(point.information)
    A, g = scale[:, None] * point.information * scale + correction, scale * point.gradient

    unit = xp.sqrt(xp.diagonal(point.information))  # A change of 1 in z, in standard errors.
    out, back, free = (
        xp.where(unit > 0, limit / (1 + damping) * unit, 0) for limit in (LONGEST_LOG_STEP, *limits)
    )
    low = xp.where(toward_bound < 0, -out, xp.where(toward_bound > 0, -back, -free))
    high = xp.where(toward_bound < 0, back, xp.where(toward_bound > 0, out, free))

    ridge = (damping + flatness(g.dtype)) * xp.eye(len(g), dtype=g.dtype)
    s, clamped = _maximize_in_box(A + ridge, g, low, high)
    return Step(scale * s, g @ s - s @ A @ s / 2, clamped)


def secant_correction(
    correction: Array, old: Point, new: Point, information: Array, clamped: Array
) -> Array:
    """The secant update of `information + correction`, as a new correction to the former.

    It is the first that leaves the sum definite: BFGS's, one that can raise the rank as a fold
    needs, or a mended BFGS. Failing those it is zero, as it is in the `clamped` entries.
    """
    xp, units = namespace(new.z), unit_scale(information)
    A, identity = units[:, None] * information * units, xp.eye(len(units), dtype=units.dtype)
    scale, free = xp.where(clamped, 0, units), ~clamped[:, None] & ~clamped
    correction = xp.where(free, correction, 0)
    s = xp.where(scale > 0, (new.z - old.z) / scale, 0)
    y, Bs = scale * (old.gradient - new.gradient), (A * free + correction) @ s
    bfgs = correction + xp.outer(y, y) / (y @ s) - xp.outer(Bs, Bs) / (s @ Bs)
    rank_one = correction + xp.outer(y - Bs, y - Bs) / ((y - Bs) @ s)
    rank_one = xp.where(y @ s > _UNDERRATED * (s @ Bs), rank_one, np.nan)

    def is_definite(correction: Array) -> Array:
        total = _SECANT_MAY_CANCEL * A + correction + flatness(s.dtype) * identity
        return xp.isfinite(or_nan("cholesky", total)).all()

    updates = xp.stack([bfgs, rank_one, bfgs + _MENDING * identity * free])
    definite = together(is_definite, updates)
    return xp.where(definite.any(), updates[xp.argmax(definite)], 0)
