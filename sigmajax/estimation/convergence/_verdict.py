"""Judge the point at which an optimiser stopped.

It has converged if no nearby point is better. A parameter has a standard error if, one error away,
the likelihood has fallen by something like the 1/2 that the error implies.
"""

import enum
from typing import Any, NamedTuple

from jax import Array

from sigmajax._xla import namespace, unless_out_of_memory
from sigmajax.estimation._status import Status, first_that_holds, is_optimum
from sigmajax.estimation.convergence._axes import PrincipalAxes, adds_variance, is_unidentified
from sigmajax.estimation.convergence._shape import Shape, measure_shape
from sigmajax.estimation.convergence._unbounded import shrinking_without_end
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.objective._options import Information
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.estimation.optimizers._newton_step import newton_step
from sigmajax.estimation.optimizers._path import PathSummary

_STILL_MOVING = 0.01
"""Standard errors. A longer next step would show in the printed estimate's meaningful digits."""

_WIDE_ON_A_LOG_SCALE = 0.5
"""A standard error of a logarithm. With more, a 95% interval spans a factor of seven."""


class Flag(enum.IntEnum):
    """What is special about an entry of the parameters."""

    NONE = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    MOVING = 3
    UNBOUNDED = 4
    SKEWED = 5
    ROUGH = 6
    JUMPS = 7


class Stop(NamedTuple):
    """Where an optimiser stopped, and what it has to say."""

    point: Point
    status: Array
    path: PathSummary
    exact: bool
    """Whether it sought a zero of the true gradient, and so can be held to that."""
    usual_tolerance: Any = False
    """Whether the user asked for no extra digits, so that missing the last is no fault."""

    def stuck(self) -> Array:
        """Whether it could not go on. It may be at a maximum all the same, as at a kink."""
        short_of_digits = self.usual_tolerance & (self.status == Status.PRECISION)
        return self.exact & ((self.status == Status.STALLED) | short_of_digits)

    def may_be_optimum(self) -> Array:
        """Whether the point is to be examined. If not, the optimiser's status stands."""
        return self.stuck() | (self.status == Status.CONVERGED)


class Verdict(NamedTuple):
    """Why a run stopped, and what can be said of the entries of the parameters."""

    status: Array
    flags: Array
    root: Array
    """(entries, p). Times its transpose, it is the covariance with the flat directions held."""
    flat: Array
    """(entries, 2p), the flat directions and zeros."""
    at_bound: Array
    """(p,), which entries of z are held at a bound."""
    lost: Array
    """(p,), which the data saw at the start and no longer see."""
    better: Array
    """The z to climb on from. It is the point itself if nothing nearby promises more."""
    # Results stored by earlier versions lack these.
    unsettled: Any = None
    """Whether `rules.iterated` has not settled at the point."""
    may_ripple: Any = None
    """Whether the point is within about an error of a peak, whose top ripples seem to hide."""


def unjudged(objective: Objective, z: Array, status: Array) -> Verdict:
    """The optimiser's own word, for when there is no information to check it by."""
    xp, entries = namespace(z), len(objective.layout.fixed)
    nothing, none = xp.zeros((entries, 0), z.dtype), xp.zeros_like(z, bool)
    return Verdict(
        status, xp.zeros(entries, int), nothing, nothing, none, none, z, none[0], none[0]
    )


def _if_settled(verdict: Verdict, stop: Stop, unsettled: Array) -> Verdict:
    """The verdict, unless the objective at the point is not the model's likelihood."""
    xp = namespace(verdict)
    overruled = unsettled & (stop.may_be_optimum() | (stop.status == Status.INACCURATE))
    return verdict._replace(
        status=first_that_holds({Status.INACCURATE: overruled}, verdict.status),
        flags=xp.where(overruled, 0, verdict.flags),
        better=xp.where(overruled, stop.point.z, verdict.better),
        unsettled=xp.asarray(unsettled),
    )


def _needs_probing(stop: Stop, axes: PrincipalAxes, information: Information) -> Array:
    """Standard errors are always checked. Without them, only a climb that gave cause for doubt."""
    doubt = stop.stuck() | stop.path.bumpy | axes.flat.any()
    return stop.may_be_optimum() & (doubt | (information is not None))


def _status(stop: Stop, axes: PrincipalAxes, shape: Shape, unidentified: Array) -> Array:
    """The first thing that speaks against plain convergence."""
    stuck = stop.stuck()
    short_of_top = (axes.trapped & ~stuck) | (stop.exact & (shape.gains | ~shape.at_top))
    objections = {
        Status.ROUGH: shape.rough,
        Status.NOT_A_MAXIMUM: ~shape.concave & shape.smooth & ~stuck,
        Status.STALLED: ~shape.concave | short_of_top | shape.jumps,
        Status.UNIDENTIFIED: unidentified.any(),
        Status.BOUNDARY: axes.at_bound.any(),
    }
    judged = first_that_holds(objections, Status.CONVERGED)
    return namespace(judged).where(stop.may_be_optimum(), judged, stop.status)


def entries_of(jacobian: Array, some_of_z: Any) -> Array:
    """The entries of the parameters that depend on these entries of z."""
    return ((jacobian != 0) & some_of_z).any(1)


def _skewed_entries(jacobian: Array, axes: PrincipalAxes, shape: Shape) -> Array:
    """Those for which a profile would give quite another interval than the standard error."""
    wide = (axes.toward_bound != 0) & ((shape.root**2).sum(1) > _WIDE_ON_A_LOG_SCALE**2)
    on_skewed_axis = adds_variance(jacobian, axes.curved * shape.skewed, axes.curved).any(1)
    return on_skewed_axis | entries_of(jacobian, wide)


def judge(objective: Objective, stop: Stop, information: Information) -> Verdict:
    """The verdict on a run, with standard errors from this `information` if memory allows."""
    return unless_out_of_memory(
        lambda: _judge(objective, stop, information),
        lambda: unjudged(objective, stop.point.z, stop.status),
    )


def _judge(objective: Objective, stop: Stop, information: Information) -> Verdict:
    point, z = stop.point, stop.point.z
    if point.information is None:
        if information is None:
            return _if_settled(unjudged(objective, z, stop.status), stop, objective.is_unsettled(z))
        point = objective.value_gradient_and_information(z)
    xp, jacobian = namespace(z), objective.layout.jacobian(z)

    axes = PrincipalAxes.at(objective, point, stop.path)
    probing = _needs_probing(stop, axes, information) & ~xp.asarray(point.unsettled)
    observed = information != "expected"
    shape = measure_shape(
        objective, point, axes, probing=probing, doubt=stop.stuck(), observed=observed
    )

    unidentified = is_unidentified(jacobian, axes, shape.level, shape.root)
    unfinished = stop.status == Status.MAX_ITERATIONS
    unbounded = shrinking_without_end(objective, point, unfinished, shape.smooth)
    status = _status(stop, axes, shape, unidentified)
    status = first_that_holds({Status.UNBOUNDED: unbounded.any()}, status)

    moving = abs(newton_step(point, axes.toward_bound).change) > _STILL_MOVING * axes.errors
    flags = {
        Flag.UNBOUNDED: entries_of(jacobian, unbounded),
        Flag.BOUNDARY: entries_of(jacobian, axes.at_bound),
        Flag.MOVING: entries_of(jacobian, moving) & ~is_optimum(status),
        Flag.UNIDENTIFIED: unidentified,
        Flag.SKEWED: _skewed_entries(jacobian, axes, shape),
    }
    # A run that is stuck on a smooth slope would only creep on from a better point.
    on_a_slope = stop.stuck() & shape.smooth & ~shape.at_top
    may_ripple = probing & shape.near_top & (stop.stuck() | stop.path.bumpy)
    may_ripple &= (shape.skewed.any() | ~shape.smooth) & ~axes.at_bound.any()
    among_ripples = may_ripple & (stop.stuck() | ~shape.smooth)  # There a saddle leads nowhere.
    futile = on_a_slope | (among_ripples & ~shape.gains)
    verdict = Verdict(
        status=status,
        flags=xp.select(list(flags.values()), [flag.value for flag in flags]),
        root=jacobian @ shape.root,
        flat=jacobian @ xp.hstack([axes.flat, shape.level]),
        at_bound=axes.at_bound,
        lost=(axes.lost & unidentified[objective.layout.free]) | stop.path.fading,
        better=xp.where(stop.exact & ~futile, shape.better, z),
        may_ripple=may_ripple,
    )
    return _if_settled(verdict, stop, point.unsettled)
