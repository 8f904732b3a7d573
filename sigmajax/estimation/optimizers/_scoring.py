"""Damped Fisher scoring: the optimiser for few parameters.

It is Newton's method with the expected information for the Hessian. A parameter with a bound moves
on a log scale and by a limited factor a step. Its share of the information shrinks with it, so it
is never too small to be pulled back. Near the optimum a secant update corrects the information
towards the true curvature, for fast final convergence.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import unit_scale
from sigmajax._xla import choose, namespace, together
from sigmajax.estimation._status import Status, first_that_holds
from sigmajax.estimation.optimizers._calibration import Calibration
from sigmajax.estimation.optimizers._damping import Damping
from sigmajax.estimation.optimizers._folds import Folds
from sigmajax.estimation.optimizers._loop import Iterate, Point
from sigmajax.estimation.optimizers._newton_step import (
    LONGEST_LOG_STEP,
    Limits,
    Step,
    newton_step,
    secant_correction,
)
from sigmajax.estimation.optimizers._path import NEAR_BOUND, SIGHT_LOST, PathSummary
from sigmajax.estimation.optimizers._stopping import NEAR_TOP, Gain, Progress

_RETURN_RATE = 0.4
"""A share of the log-distance at which a tiny parameter would matter. It may return by so much more
in a step, which takes a few steps from any depth and does not overshoot."""

_BARELY_SEEN = 3
"""A standard error, over the parameter's size. An undamped step would then change its sign."""

_BARELY_SEEN_STEP = 0.5
"""The share of its size by which such a parameter may move."""


class _State(NamedTuple):
    started: Array
    point: Point
    trial: Step
    """From `point` to where the objective is evaluated next."""
    damping: Damping
    correction: Array
    """What the secant updates have added to the information, scaled to its unit diagonal."""
    progress: Progress
    path: PathSummary
    calibration: Calibration
    folds: Folds


def _diagonal(point: Point) -> Array:
    assert point.information is not None
    return point.information.diagonal()


def _limits(point: Point, path: PathSummary, growth: Array) -> Limits:
    """Longer steps back from a bound, and shorter ones for what the data hardly see."""
    assert point.information is not None
    xp, errors = namespace(point.z), unit_scale(point.information)
    size = xp.maximum(xp.abs(point.z), path.peak_information**-0.5)
    back = LONGEST_LOG_STEP + _RETURN_RATE * xp.log(xp.maximum(errors, 1))
    return Limits(
        from_bound=xp.maximum(back, growth),
        unbounded=xp.where(errors > _BARELY_SEEN * size, _BARELY_SEEN_STEP * size, np.inf),
    )


def _look_ahead(
    point: Point, toward_bound: Array, damping: Array, correction: Array, limits: Limits
) -> tuple[Array, Step]:
    """The gains that are left without and with the correction, and the damped step to be tried."""
    xp = namespace(point.z)

    def step(settings: Any) -> Step:
        damping, correction, from_bound = settings
        own_limits = limits._replace(from_bound=from_bound)
        return newton_step(point, toward_bound, damping, correction, own_limits)

    unlimited = xp.full_like(point.z, np.inf)
    plain, corrected = ((0 * damping, share * correction, unlimited) for share in (0, 1))
    damped = damping, correction, limits.from_bound
    steps = together(step, [xp.stack(x) for x in zip(plain, corrected, damped, strict=True)])
    return steps.predicted_gain[:2], Step(*(part[2] for part in steps))


def _ends_on_plateau(old: Point, new: Point) -> Array:
    """Whether a step has ended where the data no longer see some parameter."""
    return (_diagonal(new) < SIGHT_LOST * _diagonal(old)).any()


class Scoring(NamedTuple):
    """Climbs until the next step is shorter than `tolerance` standard errors.

    `rounding` bounds the error of the objective's value. `exact` says that the gradient is the
    value's own, as that from Fisher's identity is not. Given the count of `measurements`, it can
    tell a start whose variances are all far too large.
    """

    evaluate: Callable[[Array], Point]
    toward_bound: Callable[[Array], Array]
    tolerance: Any
    rounding: Array
    exact: bool = True
    measurements: Any = np.inf

    def init(self, z: Array) -> _State:
        """The state whose first step evaluates z."""
        xp = namespace(z)
        zero, square = xp.zeros_like(z[0]), xp.zeros_like(xp.outer(z, z))
        return _State(
            started=xp.zeros_like(zero, bool),
            point=Point(z, zero, z, square),
            trial=Step(xp.zeros_like(z), zero + NEAR_TOP, xp.zeros_like(z, bool)),
            damping=Damping.first(zero),
            correction=square,
            progress=Progress.first(zero),
            path=PathSummary.empty(z),
            calibration=Calibration.first(z),
            folds=Folds.none(z),
        )

    def step(self, state: _State) -> tuple[_State, Iterate]:
        """Evaluate the trial, move there if it gains, and choose the next."""
        old, new = state.point, self.evaluate(state.point.z + state.trial.change)
        gain = Gain.between(old, new, state.trial.predicted_gain)
        ratio = self._gain_ratio(gain, old, new, state.calibration.growth.any())
        accepted = ~state.started | (ratio > 0)
        point = choose(accepted, new, old)

        as_planned = ~state.started | (accepted & state.calibration.growth.any())
        damping = choose(as_planned, state.damping, state.damping.after(ratio))
        path = self._path(state, point, accepted)
        toward_bound = path.toward_bound(self.toward_bound(point.z))
        folds = state.folds.after(old, new, state.progress.left < NEAR_TOP, toward_bound)
        modelled = folds.mended(point)
        correction = self._correction(state, new, modelled)
        calibration = state.calibration.at(point, toward_bound, self.measurements)
        limits = _limits(modelled, path, calibration.growth)
        (left, corrected), trial = _look_ahead(
            modelled, toward_bound, damping.level + calibration.damping, correction, limits
        )

        progress, started = state.progress.after(left, point.value), state.started | accepted
        records = progress, path, calibration, folds
        after = _State(started, point, trial, damping, correction, *records)
        bad_start = ~state.started & ~new.finite()
        status = first_that_holds(
            {Status.BAD_START: bad_start}, self._status(after, gain, accepted, corrected)
        )
        return after, Iterate(point.z, point.value, status)

    def _gain_ratio(self, gain: Gain, old: Point, new: Point, noise_grew: Array) -> Array:
        """The gain over its prediction, or -1 for a step that is refused whatever it gained."""
        xp = namespace(new.z)
        if self.exact:
            hidden = (gain.predicted < self.rounding) & (xp.abs(gain.by_values) < 2 * self.rounding)
        else:
            hidden = gain.predicted < NEAR_TOP
        measured = xp.where(hidden, gain.by_gradients, gain.by_values)
        blinded = (gain.predicted > NEAR_TOP) & _ends_on_plateau(old, new) & ~noise_grew
        sound = new.finite() & ~blinded & (gain.predicted > 0)
        return xp.where(sound, measured / gain.predicted, -1)

    def _correction(self, state: _State, new: Point, point: Point) -> Array:
        """The secant's correction at `point`. Far from the top the information alone is better."""
        assert point.information is not None
        near = state.started & new.finite() & (state.trial.predicted_gain < NEAR_TOP)
        updated = secant_correction(
            state.correction, state.point, new, point.information, state.trial.clamped
        )
        return namespace(new.z).where(near, updated, 0)

    def _path(self, state: _State, point: Point, accepted: Array) -> PathSummary:
        old, predicted = state.point, state.trial.predicted_gain
        bump = ~accepted & (self.rounding < predicted) & (predicted < NEAR_TOP)
        # What the data seemed to say, with far too little noise, is no measure for later.
        path = choose(state.calibration.growth.any(), PathSummary.empty(old.z), state.path)
        return path.after(
            point.z - old.z, _diagonal(old), _diagonal(point), bump, self.toward_bound(point.z)
        )

    def _status(self, state: _State, gain: Gain, accepted: Array, corrected: Array) -> Array:
        """Whether to stop at `state`, to which a step with this gain has led."""
        progress, upcoming = state.progress, state.trial.predicted_gain
        # A poor secant correction can spoil one step, and leave the next its promise.
        hopeless = progress.is_hopeless(gain.predicted) & progress.is_hopeless(upcoming)
        stuck = ~accepted & (gain.met_jump(self.rounding) | hopeless)
        creeping = progress.is_creeping(upcoming)
        # Near a bound the information is poor, and a zigzag can still arrive.
        inside = (_diagonal(state.point) > NEAR_BOUND**-2).all()
        creeping |= self.exact & inside & state.path.bumpy & progress.is_idle(self.rounding)
        # At a fold the information vanishes with the gradient, so only the secant sees the top.
        at_fold = (
            accepted & progress.is_hopeless(corrected) & (2 * abs(corrected) <= self.tolerance**2)
        )
        progress = choose(at_fold, progress._replace(left=corrected), progress)
        return progress.status(stuck, creeping, self.tolerance, self.rounding)
