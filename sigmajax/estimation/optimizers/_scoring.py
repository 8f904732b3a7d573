"""Damped Fisher scoring: the optimiser for few parameters.

A step solves (information + damping * its diagonal) step = gradient, which no change of units
alters. A parameter with a bound moves on a log scale and by a limited factor a step. Its share of
the information shrinks with it, so that it is never too small to be pulled back. Near the optimum
a secant update corrects the information towards the true curvature, for fast final convergence.
A long step onto a plateau is taken back, however much it gained.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import flatness, unit_scale
from sigmajax._xla import choose, namespace, or_nan, together, while_loop
from sigmajax.estimation._status import Status, first_that_holds
from sigmajax.estimation.optimizers._run import Iterate, Point, Trail

REACH = 2.0
"""The longest step in the logarithm of a bounded parameter."""


class _Damping(NamedTuple):
    level: Array
    growth: Array
    """What the next rejection multiplies the level by."""

    def after(self, ratio: Array) -> "_Damping":
        """The damping after a step that gained `ratio` times what was predicted.

        This is Nielsen's schedule, but quicker to let go, except straight after a rejection.
        """
        xp = namespace(ratio)
        least = xp.where(self.growth > 4, 1, 0.1)
        eased = self.level * xp.maximum(least, 1 - (2 * ratio - 1) ** 3)
        raised = xp.maximum(self.level, 1e-2) * self.growth
        return _Damping(xp.where(ratio > 0, eased, raised), xp.where(ratio > 0, 4, 2 * self.growth))


NEAR_BOUND = 10.0
"""With such an error in its logarithm, a parameter is a small part of its own error."""


class _State(NamedTuple):
    started: Array
    point: Point
    trial: Array
    predicted: Array
    """The gain that the quadratic model expects of the trial."""
    clamped: Array
    damping: _Damping
    correction: Array
    """What the secant updates have added to the information, scaled to its unit diagonal."""
    least: Array
    """The least gain that has been left to make, and `waited` the iterations since it halved."""
    waited: Array
    trail: Trail


def _bounded_step(A: Array, g: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Climb g's - s'As/2 within a box.

    Head for the top, clamp each entry that meets a side, and free it if it then pulls away.
    """
    xp = namespace(g)

    def advance(state: tuple[Array, ...]) -> tuple[Array, ...]:
        s, clamped, budget = state
        reduced = xp.where(clamped[:, None] | clamped, xp.eye(len(g), dtype=g.dtype), A)
        direction = or_nan("solve", reduced, xp.where(clamped, 0, g - A @ s))
        room = xp.where(direction > 0, high - s, low - s) / direction
        room = xp.where(clamped | (direction == 0), np.inf, room)
        s, blocked = s + xp.minimum(room.min(), 1) * direction, room.min() < 1
        pull = xp.where(
            clamped & (low < high), (g - A @ s) * xp.where(high - s < s - low, -1, 1), 0
        )
        changed = xp.where(blocked, room == room.min(), (pull == pull.max()) & (pull > 0))
        return s, clamped ^ changed, (budget - 1) * changed.any()

    start = xp.zeros_like(g), xp.zeros_like(g, bool), xp.int32(4 * len(g))
    return while_loop(lambda state: state[2] > 0, advance, start)[:2]


def propose(
    point: Point,
    outward: Array,
    damping: Array | float,
    correction: Array | float,
    inward: Array | float,
    *,
    leash: Array | float = np.inf,
) -> tuple[Array, Array, Array]:
    """A step, its predicted gain and its clamped entries.

    `inward` limits moves from a bound, and `leash` those of parameters that have none.
    """
    assert point.information is not None
    xp, scale = namespace(point), unit_scale(point.information)
    size = xp.sqrt(xp.diagonal(point.information))  # Of a unit step, in standard errors.
    A, g = scale[:, None] * point.information * scale + correction, scale * point.gradient
    out = xp.where(size > xp.finfo(g.dtype).eps, REACH / (1 + damping), 0) * size
    back = xp.where(size > 0, inward / (1 + damping) * size, 0)
    free = xp.where(size > 0, leash / (1 + damping) * size, 0)
    low = xp.where(outward < 0, -out, xp.where(outward > 0, -back, -free))
    high = xp.where(outward < 0, back, xp.where(outward > 0, out, free))
    ridge = (damping + flatness(g.dtype)) * xp.eye(len(g), dtype=g.dtype)
    s, clamped = _bounded_step(A + ridge, g, low, high)
    return scale * s, g @ s - s @ A @ s / 2, clamped


def _secant(correction: Array, old: Point, new: Point, at: Point, clamped: Array) -> Array:
    """The BFGS update of the information `at` one end, or no correction if that is not definite."""
    assert at.information is not None
    xp = namespace(new)
    scale = xp.where(clamped, 0, unit_scale(at.information))
    A = scale[:, None] * at.information * scale
    correction = xp.where(clamped[:, None] | clamped, 0, correction)
    s = xp.where(scale > 0, (new.z - old.z) / scale, 0)
    y, Bs = scale * (old.gradient - new.gradient), (A + correction) @ s
    correction += xp.outer(y, y) / (y @ s) - xp.outer(Bs, Bs) / (s @ Bs)
    margin = flatness(s.dtype) * xp.eye(len(s), dtype=s.dtype)
    definite = xp.isfinite(or_nan("cholesky", 0.99 * A + correction + margin)).all()
    return xp.where(definite, correction, 0)


def _look_ahead(
    point: Point, trail: Trail, outward: Array, damping: Array, correction: Array
) -> tuple[Array, Any]:
    """The gain that is left, by the plain step, and the damped step that is to be tried."""
    assert point.information is not None
    xp = namespace(point)
    # A parameter too small to matter may come back by more than the usual reach.
    inward = REACH + 0.4 * xp.log(xp.maximum(unit_scale(point.information), 1))
    # One without bounds that the data have nearly lost sight of would be sent far away.
    size = xp.maximum(xp.abs(point.z), trail.seen**-0.5)
    leash = xp.where(unit_scale(point.information) > 3 * size, size / 2, np.inf)
    plain = 0 * damping, 0 * correction, xp.full_like(inward, np.inf)
    both = [xp.stack(pair) for pair in zip(plain, (damping, correction, inward), strict=True)]
    steps, gains, clamped = together(lambda way: propose(point, outward, *way, leash=leash), both)
    return gains[0], (steps[1], gains[1], clamped[1])


def _loses_sight(old: Point, new: Point, outward: Array) -> Array:
    """Whether a step has ended on a plateau, where the data no longer see some parameter."""
    assert old.information is not None and new.information is not None
    xp = namespace(new)
    # A change of the noise scales all of the information.
    rescaled = xp.exp(-2 * xp.abs(outward * (new.z - old.z)).max())
    return (xp.diagonal(new.information) < 1e-4 * rescaled * xp.diagonal(old.information)).any()


def _noted(state: _State, point: Point, bump: Array, outward: Array) -> Trail:
    """The trail after a step to `point`."""
    assert state.point.information is not None and point.information is not None
    xp, step, seen = namespace(point), point.z - state.point.z, point.information.diagonal()
    falls = (seen - xp.diagonal(state.point.information)) * step < 0
    fading = (outward < 0) & falls & (seen < NEAR_BOUND**-2)
    return Trail(
        xp.maximum(state.trail.seen, seen),
        xp.where(xp.abs(step) > 0.1, fading, state.trail.fading),
        state.trail.bumpy | bump,
    )


class Scoring(NamedTuple):
    """Climbs until the next step is shorter than `tolerance` standard errors.

    A gain below `noise` is judged by the gradients at both ends of the step, which resolve what
    the values cannot. If the gradient is not `exact`, so is any gain below 1.
    """

    evaluate: Callable[[Array], Point]
    outward: Callable[[Array], Array]
    tolerance: Array | float
    noise: Array
    exact: bool = True

    def init(self, z: Array, damping: Array | float = 1e-2) -> _State:
        """The state whose first step evaluates z."""
        xp = namespace(z)
        zero, square = xp.zeros_like(z[0]), xp.zeros_like(xp.outer(z, z))
        return _State(
            started=xp.zeros_like(zero, bool),
            point=Point(z, zero, z, square),
            trial=z,
            predicted=zero + 1,
            clamped=xp.zeros_like(z, bool),
            damping=_Damping(zero + damping, zero + 4),
            correction=square,
            least=zero + np.inf,
            waited=xp.zeros_like(zero, np.int32),
            trail=Trail.empty(z),
        )

    def step(self, state: _State) -> tuple[_State, Iterate]:
        """Evaluate the trial, move there if it gains, and choose the next."""
        old, new, xp = state.point, self.evaluate(state.trial), namespace(state)
        by_values = new.value - old.value
        by_gradients = (old.gradient + new.gradient) @ (new.z - old.z) / 2
        unresolved = (state.predicted < self.noise) & (xp.abs(by_values) < 2 * self.noise)
        gain = xp.where(unresolved if self.exact else state.predicted < 1, by_gradients, by_values)
        blinded = (state.predicted > 1) & _loses_sight(old, new, self.outward(old.z))
        ratio = xp.where(
            new.finite() & ~blinded & (state.predicted > 0), gain / state.predicted, -1
        )
        moved = ~state.started | (ratio > 0)
        point = choose(moved, new, old)

        damping = choose(state.started, state.damping.after(ratio), state.damping)
        near = state.started & new.finite() & (state.predicted < 1)
        correction = xp.where(near, _secant(state.correction, old, new, point, state.clamped), 0)
        bump = ~moved & (self.noise < state.predicted) & (state.predicted < 1)
        trail = _noted(state, point, bump, self.outward(point.z))
        outward = trail.outward(self.outward(point.z))
        left, (step, predicted, clamped) = _look_ahead(
            point, trail, outward, damping.level, correction
        )

        # Leaving a saddle makes the record of the approach to it meaningless.
        halved = (left < state.least / 2) | ((state.least < self.noise) & (left > 100 * self.noise))
        least, waited = xp.where(halved, left, state.least), xp.where(halved, 0, state.waited + 1)
        # A short step that loses far more than it should have gained has met a jump.
        cliff = (state.predicted < 1e-2) & (by_values < -100 * (xp.abs(by_gradients) + self.noise))
        # A step that was expected to lose is the secant's fault, so the next one decides.
        hoped = xp.where(state.predicted < 0, predicted, state.predicted)
        stuck = ~moved & (cliff | ~(hoped > 1e-5 * xp.minimum(left, 1)))
        creeping = (waited >= 15) & (damping.level > 1) & (left > 1) & (predicted < 1e-2 * left)
        status = first_that_holds(
            {
                Status.BAD_START: ~state.started & ~new.finite(),
                Status.CONVERGED: 2 * left <= self.tolerance**2,
                Status.PRECISION: (left < self.noise) & (stuck | (waited >= 10)),
                Status.STALLED: stuck | creeping,
            }
        )
        started, trial = xp.ones_like(state.started), point.z + step
        state = _State(
            started, point, trial, predicted, clamped, damping, correction, least, waited, trail
        )
        return state, Iterate(point.z, point.value, status)
