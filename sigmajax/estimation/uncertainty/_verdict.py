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
from sigmajax.estimation.optimizers._scoring import propose
from sigmajax.estimation.uncertainty._frame import Flag, Frame, leaning_on, on_flat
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
    """(entries, 2p), the flat directions and zeros."""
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
    matters = xp.diagonal(point.information) * xp.where(outward != 0, 1, z**2) > 0.1
    at_rounding = (shrunk > 0.7 * digits) & matters & (to_the_last_digit | ~smooth)
    return (shrunk > digits / 2) & (far & ((push > 0.2) | at_rounding)).any()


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


class _Findings(NamedTuple):
    """What a survey says of the point at its centre. `skewed` is for each axis."""

    root: Array
    """Of the covariance of z, without the level axes."""
    level: Array
    """Directions in z along which the likelihood does not fall as the information says."""
    skewed: Array
    smooth: Array
    concave: Array
    at_top: Array
    """Whether the gradient is zero, or at a kink a mean of those about it."""
    rough: Array
    gains: Array
    better: Array


def _examine(
    objective: Objective, point: Point, frame: Frame, looks: Any, doubt: Any, observed: bool
) -> _Findings:
    """Survey the point if it `looks`, and otherwise take the expected information on trust."""
    xp, z, size = namespace(point), point.z, frame.size
    axes, identity = looks * frame.axes, np.eye(len(z), dtype=z.dtype)
    sideways = looks * xp.nan_to_num(0.1 * frame.flat / xp.abs(frame.flat.T / size).max(1))
    where = axes, sideways, frame.outward != 0, size
    found = survey(objective.probe, point, *where, observed=observed, doubt=doubt)

    H = observed_information(found, point, axes, objective.layout.bend(z))
    (level, steep), smooth = _misjudged(found.falls, axes.any(0)), found.smooth().all()
    values, vectors = or_nan("eigh", xp.where(level[:, None] | level, identity, H))
    # The differences have an error, within which a direction is flat.
    blur = xp.where(smooth, float(np.finfo(z.dtype).eps) ** 0.3, 0)
    weak, concave = xp.abs(values) < blur, (values > -blur).all()
    inverse_root = xp.where(weak, 0, vectors / xp.sqrt(xp.abs(values)))
    inverse_root = xp.where(concave & (observed | weak.any()), inverse_root, identity)

    slopes = (
        xp.vstack([(point.gradient @ axes)[None], found.gradients.reshape(-1, len(z))]) * ~level
    )
    newton = slopes[0] @ inverse_root
    at_top = branch(smooth, lambda: newton @ newton, lambda: _least_slope(slopes)) < 10 * GAIN
    ripple = at_top & (steep.any() | (found.far_fall < 2).any())
    jagged = (~found.smooth() | ~axes.any(0)).all() & (steep.any() | ~concave)

    top = xp.argmax(found.best_value)
    gains = found.best_value[top] > point.value + xp.maximum(GAIN, objective.noise())
    # At a saddle, the way on is the direction that curves upwards.
    uphill = axes @ vectors[:, 0]
    uphill = xp.where(concave, np.nan, z + uphill / xp.maximum(xp.abs(uphill / size).max(), 1))
    return _Findings(
        root=(frame.axes * ~level) @ inverse_root,
        level=frame.axes * level + frame.axes @ (vectors * weak) / xp.where(smooth, blur, 1) ** 0.5,
        skewed=axes.any(0) & found.skewed(),
        smooth=smooth,
        concave=concave,
        at_top=at_top,
        rough=ripple | jagged,
        gains=gains,
        better=xp.where(gains, found.best_z[top], uphill),
    )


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
    if information is None and point.information is None:
        return unjudged(objective, point.z, status)
    point = objective.informed(point.z) if point.information is None else point
    xp, jacobian = namespace(point), objective.layout.jacobian(point.z)
    frame = Frame.at(objective, point, trail)

    stuck = exact & ((status == Status.STALLED) | (lenient & (status == Status.PRECISION)))
    ended, doubt = stuck | (status == Status.CONVERGED), stuck | trail.bumpy
    faint = frame.lost & (frame.errors > frame.size)
    looks = ended & (doubt | frame.flat.any() | faint.any() | (information is not None))
    found = _examine(objective, point, frame, looks, stuck, information != "expected")

    def reaches(which: Array) -> Array:
        return ((jacobian != 0) & which).any(1)

    loose = on_flat(jacobian, frame.axes, frame.flat) | leaning_on(
        jacobian, found.level, found.root
    )
    pressing = _pressing(objective, point, status, found.smooth)
    doubts = {
        Status.ROUGH: found.rough,
        Status.NOT_A_MAXIMUM: ~found.concave & found.smooth & ~stuck,
        Status.STALLED: ~found.concave
        | (frame.trapped & ~stuck)
        | (exact & (found.gains | ~found.at_top)),
        Status.UNIDENTIFIED: loose.any(),
        Status.BOUNDARY: frame.at_bound.any(),
    }
    status = xp.where(ended, first_that_holds(doubts, Status.CONVERGED), status)
    status = first_that_holds({Status.UNBOUNDED: pressing.any()}, status)

    moving = xp.abs(propose(point, frame.outward, 0.0, 0.0, np.inf)[0]) > 0.01 * frame.errors
    wide = (frame.outward != 0) & ((found.root**2).sum(1) > 0.5**2)  # On a log scale.
    kinds = {
        Flag.UNBOUNDED: reaches(pressing),
        Flag.BOUNDARY: reaches(frame.at_bound),
        Flag.MOVING: reaches(moving) & (status > Status.UNIDENTIFIED),
        Flag.UNIDENTIFIED: loose,
        Flag.SKEWED: leaning_on(jacobian, frame.axes * found.skewed, frame.axes) | reaches(wide),
    }
    # A run that is stuck on a slope would only creep on from a better point.
    worth_resuming = exact & (found.at_top | ~stuck | ~found.smooth)
    return Verdict(
        status=status,
        flags=xp.select(list(kinds.values()), [flag.value for flag in kinds]),
        root=jacobian @ found.root,
        flat=jacobian @ xp.hstack([frame.flat, found.level]),
        at_bound=frame.at_bound,
        lost=faint | (frame.lost & loose[objective.layout.free]) | trail.fading,
        better=xp.where(worth_resuming, found.better, np.nan),
    )
