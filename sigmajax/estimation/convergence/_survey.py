"""Probe about a point in rounds, until each direction is seen to be curved or to be flat.

Zero information only says that the predictions do not change to first order. That also holds at
a saddle, such as loadings of zero, and at a fold, such as a moving average's root on the unit
circle. So a direction stays flat only if the objective itself does not change along it. Any other
becomes an axis, with the length that its change implies.

All rounds go through one call of `probe`, which under `jit` is one copy of the filter.
"""

import enum
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import precision, symmetrize
from sigmajax._xla import branch, choose, namespace, one_of, while_loop
from sigmajax.estimation.convergence._axes import PrincipalAxes, turn
from sigmajax.estimation.objective._curvature import (
    Probe,
    Surroundings,
    Task,
    observed_information,
    probe,
)
from sigmajax.estimation.objective._economy import evaluators_of
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.estimation.optimizers._path import PathSummary

REAL_GAIN = 1e-3
"""Nats. A point is better if it gains this much, as a twentieth of a standard error does."""

_NO_FALL = 0.02
"""A fall. With less, the true standard error is over seven times the stated one."""

PLATEAU_FALL, _CLIFF_FALL = 0.1, 100
"""Falls to the two sides. Together they mark the edge of a plateau, which has no top."""

_HESSIAN_DIGITS = 0.3
"""The share of the digits that differences of the gradient keep. A smaller curvature may be 0."""

_FLAT_STEP = 0.1
"""The share of a parameter's size over which a flat direction must show no change."""

_PLAINLY = 10
"""A factor. A test aims at a change this far above the negligible, and allows as much error."""

_UNINFORMED = 100
"""An observed curvature, over the expected one. With more, the information is all but singular."""

_CORRELATED = 3
"""An entry's share of an axis, over the error that it would have alone. It takes a correlation of
about 0.95."""

_IMPURITY = 0.01
"""The share of a curved direction that differences may leave in a flat one."""

_SCALES, _SCALE_STEP = (1e-5, 1e7), 5
"""The sizes at which unseen entries of zero are tried, since their units are unknown, and the
factor between them. It takes a product of five from no effect to a few nats."""

_MIXTURES = 4
"""The most sets of signs at each of those sizes. A product's sign decides whether it gains."""

_FURTHER = 2
"""The factor from one step away from a saddle to the next."""

_BOLDNESS = 8
"""A new start, over the furthest such step that gains. From a start near the saddle the strongest
direction grows first, and the weaker ones often end in a poor optimum."""

_MOST_REPEATS = 2
"""Of the last round: one for axes that were far too long, and one for a hidden ridge."""


def hessian_error(dtype: Any) -> float:
    """The error of the observed information on axes that are one standard error long."""
    return precision(dtype, _HESSIAN_DIGITS)


def _generic(like: Array) -> np.ndarray:
    """Rows of weights near 1 or -1, which share no symmetry with any model and never change."""
    uniform = np.random.default_rng(0).uniform(-0.5, 0.5, (2, len(like)))
    return (uniform + np.sign(uniform) / 2).astype(like.dtype)


def _mixtures(entries: Array, like: Array) -> Array:
    """Columns that move all these entries. Any two of eight neighbours get both pairs of signs."""
    xp, columns = namespace(entries, like), np.arange(len(like))
    ranks, periods = xp.cumsum(entries)[:, None] - 1, 2 ** np.clip(columns - 1, 0, _MIXTURES)
    signs = xp.where(columns > 0, 1 - 2 * (ranks // periods % 2), 1)
    needed = (columns == 0) | ((periods < entries.sum()) & (columns < _MIXTURES))
    return (entries * _generic(like)[0])[:, None] * signs * needed


def level_axes(falls: Array) -> Array:
    """The axes along which the objective does not fall, or only off the edge of a plateau."""
    xp, low, high = namespace(falls), falls.min(1), falls.max(1)
    beside_cliff = (low < PLATEAU_FALL) & (high > _CLIFF_FALL)
    level = (high < _NO_FALL) | xp.where(xp.isfinite(high), beside_cliff, low < _NO_FALL)
    return level & ~(high < -_NO_FALL)  # A rise to both sides is a minimum.


class _Round(enum.IntEnum):
    FAINT = 0
    """Does a faint entry matter one standard error away from its bound?"""
    TURN = 1
    """How do the flat directions curve? They are turned so that each does so on its own."""
    NEAR = 2
    """Does each of them change the objective, over a share of the parameters' size?"""
    FAR = 3
    """If not, does it further off, where its curvature says so? A size may be only a guess."""
    MIXED = 4
    """Do unseen zeros matter together, at any scale, as the factors of a product would?"""
    ALONE = 5
    """If so, which of them matter alone at that scale?"""
    SHAPE = 6
    """How does the objective fall along the curved axes?"""
    UPHILL = 7
    """At a saddle, how far does the gain go on? Near one, scoring has nothing to go by."""
    START = 8
    """Does the filter run at the new start?"""
    DONE = 9


_TASKS = {_Round.TURN: Task.CURVATURE, _Round.NEAR: Task.CHANGE_ON_RIDGE, _Round.SHAPE: Task.SHAPE}
"""All the other rounds look for a plain change."""


class Seen(NamedTuple):
    """What the rounds have shown so far."""

    round: Array
    axes: PrincipalAxes
    steps: Array
    """(p, p), the directions of the next round."""
    curvatures: Array
    """Observed, along the flat directions."""
    found: Probe
    """In the latest round."""
    shape: Probe
    """In the round of that name."""
    best: Point
    uphill: Array
    """A step that rises along all the flat directions that curve upwards, or zeros."""
    is_symmetric: Array
    """Whether there are several of those. A climb would then keep any symmetry between them."""
    start: Array
    """Where to climb from, to leave such a saddle. Without one it is the point itself."""
    jumps: Array
    """Whether the objective changes along a direction in which its gradient is zero."""
    repeats: Array
    scale: Array
    """That at which the unseen zeros are being tried."""
    uninformed: Array
    """Whether the information has missed the curvature along some axis, as it does at a fold."""

    def then(self, round: Any, steps: Array) -> "Seen":
        """With this round as the next."""
        xp, dtype = namespace(self.steps), self.steps.dtype
        return self._replace(round=xp.asarray(round, np.int32), steps=steps.astype(dtype))

    def with_curved(self, changed: Array, falls: Array) -> "Seen":
        """With the `changed` flat directions as axes, given the falls at the ends of `steps`."""
        xp, axes = namespace(falls), self.axes
        change = xp.where(xp.isfinite(falls), abs(falls), 0).max(1)
        lengths = xp.where(change > 0, (2 * change) ** -0.5, _FLAT_STEP)
        impurity = _IMPURITY * abs(axes.flat * changed).max(1, keepdims=True)
        curved = xp.where(changed, self.steps * lengths, axes.curved)
        flat = xp.where(changed | (abs(axes.flat) < impurity), 0, axes.flat)
        axes, uninformed = axes._replace(curved=curved, flat=flat), self.uninformed | changed.any()
        return self._replace(axes=axes, uninformed=uninformed)


class Survey(NamedTuple):
    """A point, the axes of its information, and how to probe them."""

    objective: Objective
    point: Point
    path: PathSummary
    axes: PrincipalAxes
    wanted: Any
    doubt: Any
    observed: bool

    def about(self, axes: Array) -> Surroundings:
        """The surroundings with these axes, or with none if no probe is wanted."""
        real = namespace(axes).maximum(REAL_GAIN, self.objective.likelihood.rounding())
        bounded, how = self.axes.toward_bound != 0, (self.observed, self.doubt, real)
        return Surroundings(self.point, self.wanted * axes, bounded, self.axes.size, *how)

    def hessian(self, found: Probe, about: Surroundings) -> Array:
        """The observed information on the axes."""
        bend = self.objective.layout.bounds.curvature(self.point.z)
        return observed_information(found, about, bend)

    def run(self) -> Seen:
        """The state after the last round, which walks the curved axes."""
        xp, axes, z = namespace(self.point.z), self.axes, self.point.z
        evaluators, none = evaluators_of(self.objective, z), xp.zeros_like(z)
        nothing = Probe.blank(self.about(axes.curved))
        blank = Probe(*(xp.broadcast_to(x, (len(z), *x.shape)) for x in nothing))
        first = Seen(
            round=xp.int32(_Round.SHAPE),
            axes=axes,
            steps=axes.curved,
            curvatures=none,
            found=blank,
            shape=blank,
            best=Point(z, self.point.value, none, None, None),
            uphill=none,
            is_symmetric=none.any(),
            start=z,
            jumps=none.any(),
            repeats=xp.int32(0),
            scale=none[0],
            uninformed=none.any(),
        )
        from_bound = -axes.toward_bound * xp.log(axes.errors)
        one_error = xp.where(axes.toward_bound, from_bound, axes.errors)
        away = xp.diag(xp.where(axes.faint(), one_error, 0))
        first = choose(away.any() | axes.flat.any(), first.then(_Round.FAINT, away), first)
        rounds = list(_Round)[:-1]
        tasks = xp.asarray([_TASKS.get(each, Task.CHANGE) for each in rounds], np.int32)
        readings = [self._faint, self._turn, self._near, self._far, self._mixed]
        readings += [self._alone, self._shape, self._uphill, self._start]

        def advance(seen: Seen) -> Seen:
            about, task = self.about(self._frame(seen)), tasks[seen.round]
            found = probe(evaluators, about, task, self.wanted * seen.steps)
            top = xp.argmax(found.best_value)
            best = Point(found.best_z[top], found.best_value[top], none, None, None)
            seen = seen._replace(
                found=found,
                best=choose(best.value > seen.best.value, best, seen.best),
                jumps=seen.jumps | (found.unseen > about.negligible).any(),
            )
            return one_of(seen.round, [partial(read, seen, about) for read in readings])

        return while_loop(lambda seen: seen.round < _Round.DONE, advance, first)

    def _nominal(self, axes: PrincipalAxes) -> Array:
        """The multiple of each flat direction that moves some entry by `_FLAT_STEP` of its size."""
        xp = namespace(axes.size)
        is_guess = self.objective.layout.to_free(self.objective.given) == 0
        size = xp.maximum(axes.size, xp.maximum(axes.units, is_guess & (axes.units == axes.size)))
        size = xp.where(axes.toward_bound != 0, 1, size)
        return xp.where(axes.flat.any(0), _FLAT_STEP / abs(axes.flat.T / size).max(1), 0)

    def _frame(self, seen: Seen) -> Array:
        """The axes of a round. A flat direction among them is at most one observed error long."""
        xp, axes = namespace(seen.steps), seen.axes
        lengths = xp.minimum(self._nominal(axes), abs(seen.curvatures) ** -0.5)
        return axes.curved + axes.flat * xp.where(seen.round == _Round.SHAPE, 0, lengths)

    def _turning(self, seen: Seen, axes: PrincipalAxes) -> Seen:
        seen = seen._replace(axes=axes, curvatures=0 * seen.curvatures)
        return seen.then(_Round.TURN, axes.flat * self._nominal(axes))

    def _faint(self, seen: Seen, about: Surroundings) -> Seen:
        xp, axes, falls = namespace(seen.steps), seen.axes, seen.found.falls
        belied = axes.faint() & ~_as_predicted(2 * falls)
        idle = xp.where(axes.toward_bound, abs(falls[:, 0]) < about.negligible, belied)
        return self._turning(seen, PrincipalAxes.at(self.objective, self.point, self.path, idle))

    def _turn(self, seen: Seen, about: Surroundings) -> Seen:
        xp, axes, lengths = namespace(seen.steps), seen.axes, self._nominal(seen.axes)
        H = symmetrize(seen.found.column) / lengths / lengths[:, None]
        curvatures, vectors = turn(H, axes.flat.any(0))
        axes = axes._replace(curved=axes.curved @ vectors, flat=axes.flat @ vectors)
        lengths = xp.minimum(self._nominal(axes), _visible(curvatures, about))
        seen = seen._replace(axes=axes, curvatures=curvatures)
        return seen.then(_Round.NEAR, axes.flat * lengths)

    def _near(self, seen: Seen, about: Surroundings) -> Seen:
        xp, found = namespace(seen.steps), seen.found
        unchanged = (abs(found.falls) < about.negligible).any(1) | (found.unseen > about.negligible)
        seen = seen.with_curved(self.wanted & seen.steps.any(0) & ~unchanged, found.falls)
        axes, lengths = seen.axes, _visible(seen.curvatures, about)
        is_further = xp.isfinite(lengths) & (lengths > self._nominal(axes))
        steps = axes.flat * xp.where(is_further, lengths, 0)
        within_factor_e = (abs(steps.T * axes.toward_bound) <= 1).all(1)
        return seen.then(_Round.FAR, steps * within_factor_e)

    def _far(self, seen: Seen, about: Surroundings) -> Seen:
        xp, falls = namespace(seen.steps), seen.found.falls
        share = falls * xp.sign(seen.curvatures)[:, None] / (_PLAINLY * about.negligible)
        seen = seen.with_curved(_as_predicted(share), falls)
        return self._mixing(seen, about, xp.full_like(seen.scale, _SCALES[0]))

    def _zeros(self, axes: PrincipalAxes) -> Array:
        """The entries that are unseen and zero, so that nothing tells of their scale."""
        unseen = (axes.errors == 0) & (axes.toward_bound == 0) & axes.flat.any(1)
        return self.wanted & unseen & (self.point.z == 0)

    def _mixing(self, seen: Seen, about: Surroundings, scale: Array) -> Seen:
        """Try the zeros at this scale, unless a better point is known already."""
        zeros = self._zeros(seen.axes)
        gained = seen.best.value > self.point.value + about.negligible
        steps = scale * _mixtures(zeros, self.point.z)
        mixing = seen._replace(scale=scale).then(_Round.MIXED, steps)
        return choose(zeros.any() & ~gained & (scale < _SCALES[1]), mixing, self._shaping(seen))

    def _mixed(self, seen: Seen, about: Surroundings) -> Seen:
        xp, falls = namespace(seen.steps), seen.found.falls
        alone = seen.then(_Round.ALONE, xp.diag(seen.scale * self._zeros(seen.axes)))
        changes = (xp.isfinite(falls) & (abs(falls) > about.negligible)).any()
        return choose(changes, alone, self._mixing(seen, about, _SCALE_STEP * seen.scale))

    def _alone(self, seen: Seen, about: Surroundings) -> Seen:
        """The entries that matter become seen, with the error that their change implies."""
        xp, axes, falls = namespace(seen.steps), seen.axes, seen.found.falls
        changed = seen.steps.any(0) & (xp.isfinite(falls) & (abs(falls) > about.negligible)).all(1)
        errors = xp.where(changed, seen.scale * (2 * abs(falls).max(1)) ** -0.5, 0)
        found = seen._replace(
            axes=axes.with_seen(errors), uninformed=seen.uninformed | changed.any()
        )
        return self._mixing(choose(changed.any(), found, seen), about, _SCALE_STEP * seen.scale)

    def _shaping(self, seen: Seen) -> Seen:
        xp, upwards = namespace(seen.steps), -seen.curvatures * seen.axes.curved.any(0)
        weights = xp.where(upwards > 0, upwards / upwards.max(), 0)
        uphill = seen.axes.curved @ (weights * _generic(weights)[0])
        seen = seen._replace(uphill=uphill, is_symmetric=(upwards > 0).sum() > 1)
        return seen.then(_Round.SHAPE, seen.axes.curved)

    def _uphill(self, seen: Seen, about: Surroundings) -> Seen:
        found, z = seen.found, self.point.z
        step = found.best_z[0] - z
        start = z + choose(seen.is_symmetric, _BOLDNESS * _generic(z)[1] * step, step)
        onward = seen._replace(start=start).then(_Round.UPHILL, _FURTHER * seen.steps)
        gains = found.best_value[0] > self.point.value + about.negligible
        return choose(gains, onward, seen.then(_Round.START, _only(seen.start - z)))

    def _start(self, seen: Seen, about: Surroundings) -> Seen:
        start = choose(seen.found.falls[0, 0] < np.inf, seen.start, self.point.z)
        return seen._replace(start=start).then(_Round.DONE, seen.steps)

    def _shape(self, seen: Seen, about: Surroundings) -> Seen:
        """Repeat with other axes, if the observed information shows these to be far off."""
        xp, axes, found = namespace(seen.steps), seen.axes, seen.found
        H, again = self.hessian(found, about), seen._replace(repeats=seen.repeats + 1)
        # Where the information is far from singular, such a curvature is a ripple's.
        long = (abs(about.axes) > xp.where(axes.lost, 0, _CORRELATED * axes.errors)[:, None]).any(0)
        too_long = long & found.smooth() & (H.diagonal() > _UNINFORMED)
        shorter = axes.curved * xp.where(too_long, H.diagonal(), 1) ** -0.5
        shortened = again._replace(axes=axes._replace(curved=shorter), uninformed=too_long.any())

        falling = about.axes.any(0) & ~level_axes(found.falls)
        values, vectors = turn(H, falling)
        weak = (abs(values) < hessian_error(H.dtype)) & (xp.arange(len(H)) < falling.sum())
        weak &= found.smooth().all()

        def doubted() -> Seen:
            curved, flat = axes.curved @ vectors, axes.flat @ vectors
            length = xp.linalg.norm(xp.where(curved == 0, 0, curved / axes.units[:, None]), axis=0)
            flat = xp.where(weak, curved / length, flat)
            return self._turning(again, axes._replace(curved=curved * ~weak, flat=flat))

        last = xp.where(seen.uphill.any(), _Round.UPHILL, _Round.DONE)
        done = seen._replace(shape=found).then(last, _only(seen.uphill))
        may_repeat = seen.repeats < _MOST_REPEATS
        after = branch(may_repeat & weak.any(), doubted, lambda: done)
        return choose(may_repeat & too_long.any(), shortened.then(_Round.SHAPE, shorter), after)


def _as_predicted(shares: Array) -> Array:
    """Whether the falls to both sides are roughly all of their prediction."""
    return ((shares > 1 / _PLAINLY) & (shares < _PLAINLY)).all(1)


def _only(direction: Array) -> Array:
    """The steps of a round with one direction."""
    return direction[:, None] * (np.arange(len(direction)) == 0)


def _visible(curvatures: Array, about: Surroundings) -> Array:
    """The steps over which these curvatures make a change that is plain to see."""
    return (2 * _PLAINLY * about.negligible / abs(curvatures)) ** 0.5
