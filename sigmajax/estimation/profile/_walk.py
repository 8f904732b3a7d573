"""Follow one side of one profile out to the end of its interval.

The profile of an entry is the highest objective for each of its values. It is followed outwards
from the estimate, on the log or logit scale t of the entry's bounds. Each point maximises the
objective less a spring that pulls t to a target. Wherever t then rests is exactly on the profile,
and the spring's force is the profile's slope. That serves an entry of a covariance like any other.

The end is where the root of twice the fall reaches the normal quantile. That root is nearly linear
in t, so Newton's method finds it quickly, with bisection to fall back on.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import HALF_THE_DIGITS, precision, unit_scale
from sigmajax._xla import assign, choose, namespace, while_loop
from sigmajax.estimation._status import Status
from sigmajax.estimation.convergence._survey import REAL_GAIN
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.optimizers._loop import Point, Run, run_optimizer
from sigmajax.estimation.optimizers._newton_step import LONGEST_LOG_STEP
from sigmajax.estimation.optimizers._scoring import Scoring

_MOST_POINTS = 40
"""On one side: enough to stride to the horizon, or to bisect down to a jump."""

_MOST_ITERATIONS = 100
"""For one point. It starts from the last, and usually takes a handful."""

_STIFFNESS = 400
"""Over the squared distance. The spring then gives by a hundredth of it at the interval's end."""

_POINT_DIGITS, _END_DIGITS = 0.25, 0.2
"""Shares of the digits, for the tolerances of a point and of the end, in standard errors. A last
Newton step squares the latter."""

_NEARLY_REACHED = 0.1
"""Nats left to gain. A point that stalled within this, as at a kink, is still on the profile."""

_GROWTH = 3
"""The most by which a step may exceed the last target, as a multiple of the distance so far."""

_HORIZON_DIGITS, _HORIZON_SIZES = 0.8, 1e6
"""A share of the digits on a log scale, and otherwise a multiple of the parameter's size or error.
So far out, it cannot be told from its bound or from infinity."""

_HELD_BACK = 1e-3
"""A share of the step that was asked for. A point that gains less is held by a constraint."""

_BETTER_OPTIMUM = 10 * REAL_GAIN
"""Nats. A converged fit may itself be half this far below the top."""


class Curves(NamedTuple):
    """For each estimated entry and each side, the end of its interval and the points on the way."""

    end: Array
    sure: Array
    """False if the end is where the optimiser or the filter failed, not where the profile fell."""
    coordinates: Array
    falls: Array
    best_z: Array
    best_gain: Array


class _Mark(NamedTuple):
    """A point on a profile, `distance` out in t, where it has fallen by `root`^2 / 2."""

    z: Array
    distance: Array
    fall: Array
    root: Array
    slope: Array
    reached: Array
    """Whether the optimiser got to it. If not, the profile is at least this high."""


class _State(NamedTuple):
    points: Array
    target: Array
    inside: _Mark
    """The farthest point within the interval."""
    outside: Array
    """The least distance that is known to be beyond it."""
    force: Array
    """The force of the spring at the last point, to be allowed for at the next."""
    done: Array
    curves: Curves


class _Side(NamedTuple):
    """One side of the profile of estimated entry k: the lower if `sign` is -1, or the upper."""

    objective: Objective
    top: Point
    quantile: float
    k: Array
    sign: Array
    t0: Array
    bounded: Array
    horizon: Array
    tied: Array
    """Whether the entry belongs to a block, whose boundary may come before its own bounds."""

    def mark_near(self, state: _State) -> _Mark:
        """The point of the profile at about the target."""
        xp, top, layout = namespace(self.top.z), self.top, self.objective.layout
        length = xp.where(self.bounded, xp.minimum(state.target, 1), state.target)
        stiffness, given = _STIFFNESS / length**2, self.objective.given
        anchor = self.t0 + self.sign * (state.target + state.force / stiffness)

        def stretch(z: Array) -> tuple[Array, Array]:
            t, gradient = (x[self.k] for x in layout.scaled(z, given))
            return t - anchor, gradient

        def with_spring(z: Array) -> Point:
            point, (gap, gradient) = self.objective.evaluate_as_in_fit(z), stretch(z)
            information = top.information if point.information is None else point.information
            return Point(
                z,
                point.value - stiffness * gap**2 / 2,
                point.gradient - stiffness * gap * gradient,
                information + stiffness * xp.outer(gradient, gradient),
            )

        tolerance = precision(top.z.dtype, _POINT_DIGITS)
        method = Scoring(
            with_spring, layout.bounds.toward_bound, tolerance, self.objective.likelihood.rounding()
        )
        record = Run.begin(top.z, _MOST_ITERATIONS)
        end, run = run_optimizer(method.step, method.init(state.inside.z), record)

        gap, gradient = stretch(end.point.z)
        fall = top.value - end.point.value - stiffness * gap**2 / 2
        unbalanced = end.point.gradient @ gradient / (gradient @ gradient)
        return _Mark(
            end.point.z,
            distance=self.sign * (gap + anchor - self.t0),
            fall=fall,
            root=xp.sqrt(2 * xp.maximum(fall, 0)),
            slope=-self.sign * (stiffness * gap + unbalanced),
            reached=(run.status == Status.CONVERGED) | (end.progress.least_left < _NEARLY_REACHED),
        )

    def farthest(self, inside: _Mark, last_target: Array) -> Array:
        """How far to go at most. Unless the profile is level, a long stride may miss a dip."""
        xp, level = namespace(inside.z), precision(inside.z.dtype, HALF_THE_DIGITS)
        stride = LONGEST_LOG_STEP - xp.log(xp.clip(xp.abs(inside.slope), level, 1)) / 2
        stride = xp.where(self.bounded, stride, np.inf)
        return inside.distance + xp.minimum(_GROWTH * inside.distance + last_target, stride)

    def advance(self, state: _State) -> _State:
        """Find one more point, and choose the next target or the end."""
        xp, mark = namespace(state.target), self.mark_near(state)
        within = mark.root < self.quantile
        inside = choose(within & (mark.distance > state.inside.distance), mark, state.inside)
        outside = xp.where(within, state.outside, mark.distance)
        farthest = xp.minimum(self.farthest(inside, state.target), outside)

        newton = mark.distance + (self.quantile - mark.root) * mark.root / mark.slope
        in_bracket = (inside.distance < newton) & (newton < farthest)
        by_newton = mark.reached & in_bracket
        otherwise = xp.where(farthest < outside, farthest, (inside.distance + outside) / 2)
        target = xp.where(by_newton, newton, otherwise)

        found = xp.abs(mark.root - self.quantile) < precision(mark.z.dtype, _END_DIGITS)
        endless = inside.distance > self.horizon
        asked, gained = (x - state.inside.distance for x in (state.target, mark.distance))
        held = self.tied & within & (gained < _HELD_BACK * asked) & mark.reached
        end = xp.where(found, xp.where(by_newton, newton, mark.distance), inside.distance)
        curves = self.recorded(state, mark)._replace(
            end=self.t0 + self.sign * xp.where(endless, np.inf, end),
            sure=(found & mark.reached) | endless | held,
        )
        force, done = xp.abs(mark.slope * mark.reached), found | endless | held
        return _State(state.points + 1, target, inside, outside, force, done, curves)

    def recorded(self, state: _State, mark: _Mark) -> Curves:
        """The curves with this point, which may be a better optimum than the fit's."""
        xp, curves, gain = namespace(mark.z), state.curves, -mark.fall
        least = xp.maximum(
            xp.maximum(_BETTER_OPTIMUM, self.objective.likelihood.rounding()), curves.best_gain
        )
        t = self.t0 + self.sign * mark.distance
        curves = curves._replace(
            coordinates=assign(curves.coordinates, state.points, t),
            falls=assign(curves.falls, state.points, mark.fall),
        )
        return choose(gain > least, curves._replace(best_z=mark.z, best_gain=gain), curves)


def follow_profile(
    objective: Objective, top: Point, quantile: float, k: Array, sign: Array
) -> Curves:
    """Walk out along the profile of estimated entry k until it has fallen by `quantile`^2 / 2."""
    assert top.information is not None
    layout, xp = objective.layout, namespace(top.z)
    t, jacobian = layout.scaled(top.z, objective.given)
    t0, direction, bounded = t[k], jacobian[k], layout.own_bounds.toward_bound(t)[k] != 0
    error = xp.abs(direction) @ unit_scale(top.information)  # With the others held.
    unit = xp.where(
        error > 0, error, xp.where(bounded, 1, xp.abs(direction) @ objective.size(top.z))
    )
    constant = unit <= precision(top.z.dtype, _HORIZON_DIGITS) * xp.abs(t0)  # By its constraint.

    # From deep inside a bound, the way back to where the parameter matters does not count.
    way_back = xp.log(xp.maximum(error, 1)) * (sign * t0 < 0)
    log_horizon = way_back - _HORIZON_DIGITS * np.log(precision(top.z.dtype))
    horizon = xp.where(bounded, log_horizon, _HORIZON_SIZES * xp.maximum(unit, xp.abs(t0)))
    # A block's entries are computed, and so keep only the digits of the span between their bounds.
    tied, spanned = (xp.asarray(x)[k] for x in (layout.is_tied, layout.own_bounds.has_both))
    horizon = xp.where(tied & spanned, log_horizon - way_back - sign * t0, horizon)
    side = _Side(objective, top, quantile, k, sign, t0, bounded, horizon, tied)

    zero, blank = 0 * top.value, xp.full(_MOST_POINTS, np.nan, top.z.dtype)
    first = _State(
        points=xp.int32(0),
        target=xp.where(bounded, xp.minimum(unit, 1), unit) * quantile / 2,
        inside=_Mark(top.z, zero, zero, zero, zero, reached=zero == 0),
        outside=zero + np.inf,
        force=zero,
        done=constant,
        curves=Curves(t0, constant, blank, blank.copy(), top.z, zero),
    )
    return while_loop(lambda s: ~s.done & (s.points < _MOST_POINTS), side.advance, first).curves
