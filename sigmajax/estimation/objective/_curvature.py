"""Probe the objective about a point, along axes that are one expected standard error long.

Along each axis, narrow differences of the exact gradient give the observed information. On these
axes it is near the identity, so its error is small for any units and correlations. Then a wide
step, one error away, shows whether the objective really falls as that curvature says. In doubt,
far steps tell a peak from a ripple. Lengths are in standard errors unless something else is said.
"""

import enum
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import positive_part, precision, symmetrize, unit_scale
from sigmajax._xla import branch, choose, each, namespace, or_nan, together, while_loop
from sigmajax.estimation.optimizers._loop import Point

_NARROW_STEP_DIGITS = 1 / 7
"""A share of the digits: 0.006 in float64 and 0.1 in float32. The truncation error is its square,
and it is long enough for a gradient that has lost half its digits."""

_TOO_LONG = 10
"""A narrow step, over the usual one at the curvature that it finds. Beyond this it is redone."""

_MOST_SHORTENING = 1e-3
"""The least factor from one narrow step to the next. It applies after a step that failed."""

_UNEVEN = 0.05
"""The `unevenness` beyond which there is a kink or noise. Up to it a curvature is good to 0.3%."""

_SKEWED = 1.15
"""A fall over its prediction, or the inverse. Beyond it a 95% interval is off by a seventh."""

_OFF_THE_RIDGE = 3
"""A fall over its prediction. A step that falls by more may have left a curved ridge."""

_FARTHER = 10
"""The factor from the wide step to the first far one, and from that to the second."""

_SMALL_CHANGE = 0.1
"""A share of a parameter's size. A rise beyond it is another optimum, and not a ripple."""

_NO_SLOPE = 1e-3
"""A slope times a step, over the change in that step. Even a robust loss levels off far less."""

_NARROW_TRIES, _WIDE_TRIES, _FAR_TRIES = 5, 4, 2
"""The most pairs of passes in each stage. A smooth, quadratic objective takes 1, 1 and 0."""

_ONE_SIDED_STEP = 0.03
"""A share of the narrow step. Taken to one side only, its error is still a few in 100,000."""

_ASYMMETRY = 1e-4
"""Of a Hessian from steps to one side. More would show a kink, noise, or too long a step."""

_ONE_SIDED_REACH = 0.5
"""An error of a logarithm. With more, steps to one side are seldom confirmed, and are not tried."""

_DIFFERENCING_ROUNDS = 2
"""The first round of `information_by_differences` finds the scale for the second."""


class Task(enum.IntEnum):
    """What to find out along each direction."""

    SHAPE = 0
    """All the stages."""
    CURVATURE = 1
    """The narrow steps alone."""
    CHANGE = 2
    """The fall in nats, one whole direction away."""
    CHANGE_ON_RIDGE = 3
    """The same, less what the other axes can win back."""


class _Stage(enum.IntEnum):
    NARROW = 0
    WIDE = 1
    FAR = 2
    DONE = 3


class Probe(NamedTuple):
    """What was found along one axis or, stacked, along each."""

    column: Array
    """Of the negative Hessian in z, on the axes."""
    unevenness: Array
    """The part of the gradient's change that is even in the step, against the part that is odd.

    The error of `column` is about its square. A kink or noise makes it large at any small step.
    """
    gradients: Array
    """(2, p), on the axes, a narrow step to either side."""
    falls: Array
    """(2,), the fall a wide step to either side, over what the curvature predicts."""
    reach: Array
    """The length of that step."""
    far_fall: Array
    """The least fall in any far step."""
    unseen: Array
    """The most that the value changed in a wide step whose slope was flat at both ends."""
    best_z: Array
    best_value: Array

    @classmethod
    def blank(cls, about: "Surroundings", curved: Any = False) -> "Probe":
        """Before any step along one direction. A `curved` one is yet to be found smooth."""
        xp, centre = namespace(about.centre.z), about.centre
        infinite = xp.full_like(centre.value, np.inf)
        return cls(
            column=xp.full_like(centre.z, np.nan),
            unevenness=xp.where(curved, infinite, 0),
            gradients=xp.stack([centre.gradient @ about.axes] * 2),
            falls=xp.stack([infinite] * 2),
            reach=xp.zeros_like(infinite),
            far_fall=infinite,
            unseen=xp.zeros_like(infinite),
            best_z=centre.z,
            best_value=centre.value,
        )

    def smooth(self) -> Array:
        """Whether the narrow differences can be believed."""
        return self.unevenness < _UNEVEN

    def skewed(self) -> Array:
        """Whether the objective is far from a parabola within an error of its top."""
        return ~((self.falls < _SKEWED) & (self.falls > 1 / _SKEWED)).all(-1)

    def with_best_of(self, ends: Point) -> "Probe":
        """This probe, with one of these points as the best if it is higher."""
        xp = namespace(ends.z)
        top = xp.argmax(xp.where(xp.isnan(ends.value), -np.inf, ends.value))
        higher = self._replace(best_z=ends.z[top], best_value=ends.value[top])
        return choose(ends.value[top] > self.best_value, higher, self)


class Surroundings(NamedTuple):
    """A point, and how to look about it."""

    centre: Point
    axes: Array
    """(p, p), as columns, of which some may be zero."""
    bounded: Array
    """Which entries of z are logarithms or logits."""
    size: Array
    """As `Objective.size`."""
    observed: bool = True
    """Whether the wide step is one observed standard error, or else one expected."""
    doubt: Any = False
    """Whether to take the far steps even if the wide one found a parabola."""
    negligible: Any = 0
    """A change, in nats, that counts as none."""


class _State(NamedTuple):
    stage: Array
    tries: Array
    """The pairs of passes that this stage has had."""
    h: Array
    offsets: Array
    """(2, p), from the centre to the next two points."""
    found: Probe


def _usual_step(dtype: Any) -> float:
    return precision(dtype, _NARROW_STEP_DIGITS)


class _Walk(NamedTuple):
    """The steps along one direction. `own` picks the axis that it follows."""

    about: Surroundings
    task: Any
    direction: Array
    own: Array

    def seeks_curvature(self) -> Array:
        """Whether it starts with narrow steps."""
        return self.own.any() & (self.task <= Task.CURVATURE)

    def first(self) -> _State:
        """A narrow step or, to see a change, a wide one."""
        xp, curved = namespace(self.direction), self.seeks_curvature()
        nothing = Probe.blank(self.about, curved)
        otherwise = xp.where(self.own.any(), _Stage.WIDE, _Stage.DONE)
        h = xp.where(curved, _usual_step(self.direction.dtype) * xp.minimum(self.longest(), 1), 1)
        return self.stepping(h, xp.where(curved, _Stage.NARROW, otherwise), 0, nothing)

    def stepping(self, h: Array, stage: Any, tries: Any, found: Probe) -> _State:
        """The state that steps h to either side."""
        xp = namespace(h)
        offsets = xp.stack([h * self.direction, -h * self.direction])
        return _State(xp.asarray(stage, np.int32), xp.asarray(tries, np.int32), h, offsets, found)

    def longest(self) -> Array:
        """The step that moves no logarithm by more than 1."""
        xp = namespace(self.direction)
        return 1 / xp.where(self.about.bounded, xp.abs(self.direction), 0).max()

    def curvature(self, found: Probe) -> Array:
        """The curvature that the standard error rests on."""
        xp, along = namespace(found.column), found.column @ self.own
        return xp.where(self.about.observed & found.smooth() & (along > 0), along, 1)

    def after_narrow(self, state: _State, ends: Point) -> _State:
        """Difference the gradient, and shorten the step if that can be seen to help."""
        xp, h, found, axes = namespace(ends.z), state.h, state.found, self.about.axes
        usual, gradients = _usual_step(axes.dtype), ends.gradient @ axes
        up, down = (gradients - self.about.centre.gradient @ axes) / h
        column = (down - up) / 2
        along = xp.maximum(xp.abs(column @ self.own), 1)
        excess = xp.where(xp.isfinite(ends.value).all(), h * xp.sqrt(along) / usual, np.inf)
        too_long = ~(excess < _TOO_LONG)
        unevenness = xp.where(too_long, np.inf, xp.abs(up + down).max() / 2 / along)

        none_usable_yet = xp.isinf(found.unevenness)
        found = choose(none_usable_yet & ~too_long, found._replace(gradients=gradients), found)
        better = found._replace(column=column, unevenness=unevenness)
        found = choose(unevenness < found.unevenness, better, found)

        # Unevenness falls in proportion to the step, so aim well below what is accepted.
        accepted = usual / 2
        factor = xp.where(too_long, 1 / excess, accepted / 2 / unevenness)
        shorter = self.stepping(
            h * xp.fmax(factor, _MOST_SHORTENING), _Stage.NARROW, state.tries + 1, found
        )
        one_error = xp.minimum(self.curvature(found) ** -0.5, self.longest())
        again = none_usable_yet & (unevenness > accepted) & (state.tries + 1 < _NARROW_TRIES)
        return choose(again, shorter, self.stepping(one_error, _Stage.WIDE, 0, found))

    def falls(self, state: _State, ends: Point) -> Array:
        """The falls in a wide step."""
        xp, predicted = namespace(ends.z), self.curvature(state.found) * state.h**2 / 2
        return (self.about.centre.value - ends.value) / xp.where(
            self.seeks_curvature(), predicted, 1
        )

    def off_the_ridge(self, state: _State, ends: Point) -> Array:
        """For each end of a wide step, whether it and all before it fell suspiciously far."""
        xp, falls = namespace(ends.z), self.falls(state, ends)
        least = xp.fmin(state.found.falls, falls)
        most = xp.where(self.seeks_curvature(), _OFF_THE_RIDGE, self.about.negligible)
        return xp.isfinite(falls) & (least > most) & (self.task != Task.CHANGE)

    def is_blind(self, state: _State, ends: Point) -> Array:
        """For each end of a step that looks for a change, whether no slope explains its value."""
        xp, change = namespace(ends.z), ends.value - self.about.centre.value
        by_slope = (state.offsets * ends.gradient).sum(1)
        flat = xp.abs(by_slope) < _NO_SLOPE * xp.abs(change)
        return flat & xp.isfinite(change) & (self.task == Task.CHANGE_ON_RIDGE)

    def reads_gradients(self, state: _State, ends: Point) -> Array:
        """Whether a wide or a far step needs more than the values at its ends."""
        unusual = ~state.found.smooth() | self.off_the_ridge(state, ends).any()
        unusual |= self.task == Task.CHANGE_ON_RIDGE
        return (state.stage == _Stage.WIDE) & unusual

    def after_wide(self, state: _State, ends: Point) -> _State:
        """Measure the falls. At a kink the curvature that matters is that across this step."""
        xp, h, found = namespace(ends.z), state.h, state.found
        across = (ends.gradient[1] - ends.gradient[0]) @ self.about.axes / (2 * h)
        kinked = (state.tries == 0) & ~found.smooth() & xp.isfinite(ends.value).all()
        change = xp.abs(ends.value - self.about.centre.value)
        found = found._replace(
            unseen=xp.where(self.is_blind(state, ends), change, 0).max(),
            column=xp.where(kinked, across, found.column),
            falls=xp.fmin(found.falls, self.falls(state, ends)),
            reach=h,
        )
        doubt = self.seeks_curvature() & (self.about.doubt | found.skewed())
        off = self.off_the_ridge(state, ends)

        def bent_back() -> _State:
            back = xp.where(off[:, None], together(self.back_to_ridge, ends), 0)
            return state._replace(tries=state.tries + 1, offsets=state.offsets + back, found=found)

        again = off.any() & (state.tries + 1 < _WIDE_TRIES)
        return branch(again, bent_back, lambda: self.farther(doubt, h, 0, found))

    def after_far(self, state: _State, ends: Point) -> _State:
        """Note the least fall."""
        xp, tries = namespace(ends.z), state.tries + 1
        fall = xp.fmin(state.found.far_fall, (self.about.centre.value - ends.value).min())
        return self.farther(tries < _FAR_TRIES, state.h, tries, state.found._replace(far_fall=fall))

    def farther(self, wanted: Array, h: Array, tries: Any, found: Probe) -> _State:
        """A far step, if it is `wanted` and still a small change to the parameters."""
        xp, h = namespace(h), _FARTHER * h
        small = (xp.abs(h * self.direction) < _SMALL_CHANGE * self.about.size).all()
        return self.stepping(h, xp.where(wanted & small, _Stage.FAR, _Stage.DONE), tries, found)

    def back_to_ridge(self, end: Point) -> Array:
        """A scoring step along all the other axes. Their lengths stand in for information."""
        xp, others = namespace(end.z), self.about.axes * (1 - self.own)
        at_centre = self.about.centre.information
        assert at_centre is not None
        information = at_centre if end.information is None else end.information
        missing = 1 - (at_centre @ others * others).sum(0)
        damping = xp.diag(xp.maximum(missing, _usual_step(others.dtype) ** 2))
        reduced = others.T @ information @ others + damping
        return others @ or_nan("solve", reduced, end.gradient @ others)


class Evaluators(NamedTuple):
    """The ways to the objective at a probe."""

    with_gradient: Callable[[Array], Point]
    value_alone: Callable[[Array], Array] | None = None
    """If it saves more than it takes to compile. Only code on the host can choose between them."""
    map: Callable[[Any, Any], Any] = each
    """How to go over probes that do not depend on each other."""
    one_sided: bool = False
    """On the host, whether a narrow step may go to one side only, and be mirrored."""

    def at_ends(self, walk: _Walk, state: _State) -> Point:
        """The next two points. Their gradients are only found if they will be read."""
        centre = walk.about.centre
        z = centre.z + state.offsets
        if self.one_sided and state.stage == _Stage.NARROW:
            end = self.with_gradient(centre.z + _ONE_SIDED_STEP * state.offsets[0])
            change = np.outer([1, -1], end.gradient - centre.gradient) / _ONE_SIDED_STEP
            return Point(z, np.minimum([end.value] * 2, centre.value), centre.gradient + change)  # type: ignore[arg-type]
        if self.value_alone is not None and state.stage != _Stage.NARROW:
            ends = Point(z, self.map(self.value_alone, z), np.stack([centre.gradient] * 2))  # type: ignore[arg-type]
            if not walk.reads_gradients(state, ends):
                return ends
        return self.map(self.with_gradient, z)


def _is_plain(about: Surroundings) -> bool:
    """Whether nothing so far suggests anything but a parabola, with two axes to compare."""
    reach = np.abs(about.axes)[about.bounded].max(initial=0)
    several = about.axes.any(0).sum() > 1
    return bool(several and reach < _ONE_SIDED_REACH) and not about.doubt


def _is_confirmed(found: Probe, about: Surroundings) -> bool:
    """Whether the Hessian is symmetric, and the wide steps fall on average as it says."""
    used = about.axes.any(0)
    H, falls = found.column[used][:, used], found.falls[used].mean(1)
    predicted = 1 if about.observed else H.diagonal()
    as_predicted = (falls < _SKEWED * predicted) & (falls > predicted / _SKEWED)
    return bool(as_predicted.all() and np.abs(H - H.T).max() < _ASYMMETRY * H.diagonal().max())


def probe(evaluators: Evaluators, about: Surroundings, task: Any, directions: Array) -> Probe:
    """Walk along each column of `directions`. For a curvature, each is its axis or is zero."""
    if evaluators.one_sided and task == Task.SHAPE and _is_plain(about):
        found = _walk(evaluators, about, task, directions)
        if found.smooth().all() and _is_confirmed(found, about):
            return found
    return _walk(evaluators._replace(one_sided=False), about, task, directions)


def _walk(evaluators: Evaluators, about: Surroundings, task: Any, directions: Array) -> Probe:
    xp = namespace(about.centre.z)
    end = xp.where(task == Task.CURVATURE, _Stage.WIDE, _Stage.DONE)

    def along(direction_and_own: tuple[Array, Array]) -> Probe:
        walk = _Walk(about, task, *direction_and_own)

        def advance(state: _State) -> _State:
            ends = evaluators.at_ends(walk, state)
            state = state._replace(found=state.found.with_best_of(ends))
            narrow, wide, far = (
                partial(after, state, ends)
                for after in (walk.after_narrow, walk.after_wide, walk.after_far)
            )
            wide_or_far = partial(branch, state.stage == _Stage.WIDE, wide, far)
            return branch(state.stage == _Stage.NARROW, narrow, wide_or_far)

        return while_loop(lambda state: state.stage < end, advance, walk.first()).found

    return evaluators.map(
        along, (directions.T, xp.diag(directions.any(0).astype(directions.dtype)))
    )


def observed_information(found: Probe, about: Surroundings, transform_curvature: Array) -> Array:
    """The negative Hessian in natural units, on the axes. It is the identity off them."""
    xp, axes, used = namespace(about.axes), about.axes, about.axes.any(0)
    from_transform = axes.T * (about.centre.gradient * transform_curvature) @ axes
    H = symmetrize(found.column) + found.smooth().all() * from_transform
    return xp.where(used[:, None] & used, H, xp.eye(len(H), dtype=H.dtype))


def information_by_differences(
    evaluate: Callable[[Array], Point], centre: Point, size: Array, transform_curvature: Array
) -> Array:
    """A stand-in for the expected information. `size` is a first guess at the standard errors."""
    xp = namespace(centre.z)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, size, guess = state
        point = centre._replace(information=guess)
        about = Surroundings(point, xp.diag(size), transform_curvature != 0, size)
        found = probe(Evaluators(evaluate), about, Task.CURVATURE, about.axes)
        H = observed_information(found, about, transform_curvature) / size[:, None] / size
        return rounds + 1, xp.where(unit_scale(H) > 0, unit_scale(H), size), H

    first = xp.int32(0), size, xp.diag(size**-2)
    H = while_loop(lambda state: state[0] < _DIFFERENCING_ROUNDS, refine, first)[2]
    return positive_part(H, flip=True)
