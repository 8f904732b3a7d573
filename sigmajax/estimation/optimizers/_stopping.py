"""When Fisher scoring stops. Gains are in nats, so a step of one standard error gains 1/2."""

from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import namespace
from sigmajax.estimation._status import Status, first_that_holds
from sigmajax.estimation.optimizers._loop import Point

NEAR_TOP = 1.0
"""A gain. With less to make, the top is about a standard error away and the model should hold."""

_SHORT_STEP = 1e-2
"""A predicted gain, that of a seventh of a standard error. Over this a smooth objective is flat."""

_BEYOND_DOUBT = 100
"""The factor by which a change must exceed what is expected of it, to be taken for real."""

_WORTH_TRYING = 1e-5
"""A share of the gain that is left. Damping that allows less has shrunk the step to nothing."""

_CREEPING = 1e-2
"""A share of the gain that is left. At this rate the usual 200 iterations would not suffice."""

_PATIENCE = 15
"""Iterations in which the gain that is left has not halved. Sound ones halve it at every step."""

_WORTH_HAVING, _MOST_IDLE = 1e-3, 10
"""A gain, that of a twentieth of a standard error, and the iterations to wait for one."""


class Gain(NamedTuple):
    """What a step gained, as measured in three ways."""

    predicted: Array
    by_values: Array
    by_gradients: Array
    """The trapezoidal rule, which resolves gains that rounding hides in the values."""

    @classmethod
    def between(cls, old: Point, new: Point, predicted: Array) -> "Gain":
        """The gain of the step from `old` to `new`."""
        by_gradients = (old.gradient + new.gradient) @ (new.z - old.z) / 2
        return cls(predicted, new.value - old.value, by_gradients)

    def met_jump(self, rounding: Array) -> Array:
        """Whether a short step lost far more than the gradients allow."""
        allowed = _BEYOND_DOUBT * (abs(self.by_gradients) + rounding)
        return (self.predicted < _SHORT_STEP) & (self.by_values < -allowed)


class Progress(NamedTuple):
    """The gain that an undamped step expects, and how that has been falling."""

    left: Array
    least_left: Array
    waited: Array
    """Iterations since `least_left` last halved."""
    mark: Array
    """The value after the last gain that was worth having."""
    idle: Array
    """Iterations since then in which `least_left` has not halved either."""

    @classmethod
    def first(cls, like: Array) -> "Progress":
        """Before any step."""
        xp = namespace(like)
        unknown = xp.full_like(like, np.inf)
        none = xp.zeros_like(like, np.int32)
        return cls(unknown, unknown, none, -unknown, none)

    def after(self, left: Array, value: Array) -> "Progress":
        """At this value, with this much left."""
        xp, halved = namespace(left), left < self.least_left / 2
        gained = value > self.mark + _WORTH_HAVING
        return Progress(
            left,
            least_left=xp.where(halved, left, self.least_left),
            waited=xp.where(halved, 0, self.waited + 1),
            mark=xp.where(gained, value, self.mark),
            idle=xp.where(halved | gained, 0, self.idle + 1),
        )

    def is_idle(self, rounding: Array) -> Array:
        """Whether it only zigzags, as among kinks, where the gradient promises too much."""
        return (self.idle >= _MOST_IDLE) & (self.left > rounding)

    def is_hopeless(self, predicted: Array) -> Array:
        """Whether a step that is `predicted` to gain so much is not worth a pass."""
        return ~(predicted > _WORTH_TRYING * namespace(predicted).minimum(self.left, NEAR_TOP))

    def is_creeping(self, predicted: Array) -> Array:
        """Whether only tiny steps have succeeded for long, far from the top."""
        slow = predicted < _CREEPING * self.left
        return slow & (self.left > NEAR_TOP) & (self.waited >= _PATIENCE)

    def status(self, stuck: Array, creeping: Array, tolerance: Array, rounding: Array) -> Array:
        """Why to stop, or `RUNNING`. The `tolerance` is in standard errors."""
        return first_that_holds(
            {
                Status.CONVERGED: 2 * self.left <= tolerance**2,
                Status.PRECISION: (self.left < rounding) & stuck,
                Status.STALLED: stuck | creeping,
            }
        )
