"""Judge the point at which an optimiser stopped.

It has converged if no nearby point is better. A parameter has a standard error if, one error away,
the likelihood has fallen by something like the 1/2 that the error implies.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import branch, namespace, or_nan, to_host, while_loop
from sigmajax.estimation._objective import Objective
from sigmajax.estimation._status import Status, first_that_holds
from sigmajax.estimation.optimizers._run import Point, Trail
from sigmajax.estimation.optimizers._scoring import NEAR_BOUND, propose
from sigmajax.estimation.uncertainty._frame import Flag, Frame, on_flat
from sigmajax.estimation.uncertainty._survey import observed_information, survey

GAIN = 1e-3
"""A point is better if it gains this much, as a step of a twentieth of a standard error does."""


class Verdict(NamedTuple):
    """Why a run stopped, and what can be said of the entries of the parameters."""

    status: Array
    flags: Array
    root: Array
    """(entries, p). Times its transpose, it is the covariance with the flat directions held."""
    flat: Array
    """(entries, p), the flat directions."""
    at_bound: Array
    """(p,), which entries of z are held at a bound."""
    lost: Array
    """(p,), which the data saw at the start and no longer see."""
    better: Array
    """A nearby z that gains, or NaN."""


def unjudged(objective: Objective, z: Array, status: Array) -> Verdict:
    """The optimiser's own word, for when there is no information to check it by."""
    xp, entries = namespace(z), len(objective.layout.fixed)
    nothing, none = xp.zeros((entries, 0), z.dtype), xp.zeros_like(z, bool)
    return Verdict(status, xp.zeros(entries, int), nothing, nothing, none, none, z * np.nan)


def _pressing(objective: Objective, point: Point, status: Array, smooth: Array) -> Array:
    """Which entries of z have shrunk by many orders of magnitude, with no end to the gain.

    Each measurement that can be predicted exactly gains 1/2 for every factor of e, until rounding
    error stops that.
    """
    xp, z, digits = namespace(point), point.z, -float(np.log(np.finfo(point.z.dtype).eps))
    outward, start = objective.layout.outward(z), objective.layout.to_free(objective.given)
    shrunk = xp.where(outward != 0, outward * (z - start), xp.log(xp.abs(start / z)))
    push = xp.where(outward != 0, outward, -z) * point.gradient
    far = shrunk > digits * xp.where(status == Status.MAX_ITERATIONS, 2, 0.5)

    ys = to_host(objective.problem.series.ys)
    resolution = xp.log(xp.nanmean(xp.abs(ys), tuple(range(ys.ndim - 1)))) - 0.9 * digits
    to_the_last_digit = point.value > -xp.nanmean(resolution) * objective.count()
    return far & ((push > 0.2) | ((shrunk > 0.7 * digits) & (to_the_last_digit | ~smooth)))


def _least_slope(gradients: Array) -> Array:
    """The squared length of the shortest mean of the gradients. At a peak or a kink it is zero."""
    xp = namespace(gradients)

    def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        count, mean = state  # Frank and Wolfe's method.
        towards = gradients[xp.argmin(gradients @ mean)] - mean
        share = xp.fmin(xp.fmax(-(mean @ towards) / (towards @ towards), 0), 1)
        return count + 1, mean + share * towards

    start = xp.int32(0), gradients.mean(0)
    mean = while_loop(lambda s: (s[0] < 200) & (s[1] @ s[1] > GAIN), shorten, start)[1]
    return mean @ mean


def _misjudged(falls: Array, curved: Array) -> tuple[Array, Array]:
    """The axes along which the likelihood falls by nothing, and those where it falls by far more.

    One side may be much steeper than the other, or fail, as it does on a short series.
    """
    xp, low, high = namespace(falls), falls.min(1), falls.max(1)
    plateau = xp.where(xp.isfinite(high), (low < 0.1) & (high > 100), low < 0.02)
    level = curved & ((high < 0.02) | plateau)
    return level, curved & ~level & ((low > 30) | (xp.isfinite(high) & (high > 1000)))


def judge(
    objective: Objective,
    point: Point,
    status: Array,
    information: str | None,
    trail: Trail,
    *,
    exact: bool,
    lenient: Any = False,
) -> Verdict:
    """The verdict on a run that stopped at `point` for the reason `status`.

    `exact` says that it sought a zero of the true gradient, and so can be held to that. `lenient`
    says that its tolerance was the usual one, so that failing to meet it is no fault in itself.
    """
    layout, z, xp = objective.layout, point.z, namespace(point)
    if information is None and point.information is None:
        return unjudged(objective, z, status)
    point = objective.informed(z) if point.information is None else point
    assert point.information is not None
    outward, size, jacobian = (
        trail.outward(layout.outward(z)),
        objective.size(z),
        layout.jacobian(z),
    )
    lost = xp.diagonal(point.information) < 1e-4 * trail.seen
    frame = Frame.at(point, outward, size, lost & (outward == 0))

    stuck = exact & ((status == Status.STALLED) | (lenient & (status == Status.PRECISION)))
    suspect = stuck | trail.bumpy | frame.flat.any() | (lost & ~frame.at_bound).any()
    looks = (stuck | (status == Status.CONVERGED)) & (suspect | (information is not None))
    axes, curved = looks * frame.axes, looks & frame.axes.any(0)
    sideways = looks * xp.nan_to_num(0.1 * frame.flat / xp.abs(frame.flat.T / size).max(1))
    observed = information != "expected"
    found = survey(objective.probe, point, axes, sideways, outward != 0, observed=observed)

    H, smooth = observed_information(found, point, axes, layout.bend(z)), found.smooth().all()
    level, steep = _misjudged(found.falls, curved)
    identity = xp.eye(len(z), dtype=z.dtype)
    L = or_nan("cholesky", xp.where(level[:, None] | level, identity, H))
    concave = xp.isfinite(L).all()
    L = xp.where(concave & observed, L, identity)
    root = or_nan("solve", L, xp.where(level, 0, frame.axes).T).T

    slope = or_nan("solve", L, xp.where(level, 0, point.gradient @ axes))
    nearby = xp.vstack([point.gradient @ axes, *found.gradients]) * ~level
    at_top = branch(smooth, lambda: slope @ slope, lambda: _least_slope(nearby)) < 10 * GAIN
    top = xp.argmax(found.best_value)
    gains = exact & (found.best_value[top] > point.value + xp.maximum(GAIN, objective.noise()))
    # A parameter that belongs away from its bound, but is too near it for a simple method to move.
    trapped = ((frame.errors > NEAR_BOUND) & (point.gradient * outward * frame.errors < -1)).any()
    pressing = _pressing(objective, point, status, smooth)

    def reaches(which: Array) -> Array:
        return ((jacobian != 0) & which).any(1)

    def leans_on(which: Array) -> Array:
        """The entries that owe a tenth of their variance to these axes."""
        shares = (jacobian @ frame.axes / xp.abs(jacobian @ frame.axes).max(1)[:, None]) ** 2
        return (shares * which).sum(1) > 0.1 * shares.sum(1)

    skewed = curved & ~(xp.abs(xp.log(found.falls)).max(1) < np.log(1.3))
    kinds = {
        Flag.UNBOUNDED: reaches(pressing),
        Flag.BOUNDARY: reaches(frame.at_bound),
        Flag.UNIDENTIFIED: reaches(frame.unseen)
        | on_flat(jacobian, frame.axes, frame.flat)
        | leans_on(level),
    }
    doubts = {
        Status.ROUGH: ~smooth & (steep.any() | ~concave) & ~(stuck & found.smooth().any()),
        Status.NOT_A_MAXIMUM: ~stuck & ~concave & smooth,
        Status.STALLED: gains | (trapped & ~stuck) | (exact & ~at_top) | ~concave,
        Status.ROUGH + 0.5: steep.any(),
        Status.UNIDENTIFIED: kinds[Flag.UNIDENTIFIED].any(),
        Status.BOUNDARY: frame.at_bound.any(),
    }
    rough = doubts.pop(Status.ROUGH + 0.5)
    doubts[Status.ROUGH] |= rough & ~doubts[Status.STALLED]
    status = xp.where(
        stuck | (status == Status.CONVERGED), first_that_holds(doubts, Status.CONVERGED), status
    )
    status = first_that_holds({Status.UNBOUNDED: pressing.any()}, status)

    moving = xp.abs(propose(point, outward, 0.0, 0.0, np.inf)[0]) > 0.01 * frame.errors
    kinds[Flag.MOVING] = reaches(moving) & (status > Status.UNIDENTIFIED)
    kinds[Flag.SKEWED] = leans_on(skewed)
    # At a saddle, the way on is the direction that curves upwards.
    uphill = z + axes @ or_nan("eigh", H)[1][:, 0] / xp.maximum(xp.abs(axes.T / size).max(), 1)
    better = xp.where(exact & (status == Status.NOT_A_MAXIMUM), uphill, np.nan)
    return Verdict(
        status=status,
        flags=xp.select(list(kinds.values()), [flag.value for flag in kinds]),
        root=jacobian @ root,
        flat=jacobian @ xp.where(level, frame.axes, frame.flat),
        at_bound=frame.at_bound,
        lost=(
            lost & (kinds[Flag.UNIDENTIFIED][layout.free] | ~frame.at_bound & (frame.errors > size))
        )
        | trail.fading,
        better=xp.where(gains, found.best_z[top], better),
    )
