"""Read the shape of the objective about a point from probes along its principal axes.

A fall is always the objective's fall one standard error away, over the 1/2 that the error implies.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import doing, namespace, or_nan, while_loop
from sigmajax.estimation.convergence._axes import PrincipalAxes
from sigmajax.estimation.convergence._survey import (
    PLATEAU_FALL,
    REAL_GAIN,
    Survey,
    hessian_error,
    level_axes,
)
from sigmajax.estimation.objective._curvature import Probe, Surroundings

_AT_TOP = 10 * REAL_GAIN
"""A squared distance from the top, in standard errors: a tenth of one."""

_WORTH_A_STEP = 1e-4
"""The same, from which a step would show in the meaningful digits of an estimate."""

_STEEP_ON_BOTH_SIDES, _STEEP_ON_ONE_SIDE = 30, 1000
"""Falls. One side alone may be far steeper than a parabola, as it is on a short series."""

_RIPPLE_FALL = 2
"""Nats, ten or more errors away. A peak has fallen by 50 there, and a ripple is still inside the
95% interval."""

_MOST_HULL_STEPS = 200
"""Frank and Wolfe's error falls as 1 / steps, so these resolve `_AT_TOP`."""


class Shape(NamedTuple):
    """What the probes say of the point at their centre."""

    axes: PrincipalAxes
    """Those that are flat have been seen to be."""
    root: Array
    """Of the covariance of z, without the level directions."""
    level: Array
    """Steps in z over which the objective did not fall as the information says."""
    skewed: Array
    """For each axis, whether the objective is far from a parabola."""
    smooth: Array
    concave: Array
    at_top: Array
    """Whether the gradient is zero, or at a kink some mean of the gradients about it."""
    near_top: Array
    """Whether it is a peak at the scale of the standard errors, whatever it is at smaller ones."""
    rough: Array
    jumps: Array
    """Whether the objective changes along a direction in which its gradient is zero."""
    gains: Array
    """Whether a probe was better than the centre."""
    at_fold: Array
    """Whether it is a smooth peak whose curvature the expected information misses."""
    better: Array
    """The best probe, the way on from a saddle, the top of a fold, or else the centre itself."""


class _Hessian(NamedTuple):
    """The observed information on the axes, by its eigenvectors."""

    concave: Array
    inverse_root: Array
    uphill: Array
    """The eigenvector along which it curves upwards the most."""

    @classmethod
    def of(cls, H: Array, level: Array, smooth: Array, observed: Array) -> "_Hessian":
        """Without the `level` axes. If it is not wanted or not concave, the expected one stands."""
        xp, identity = namespace(H), np.eye(len(H), dtype=H.dtype)
        values, vectors = or_nan("eigh", xp.where(level[:, None] | level, identity, H))
        upwards = ~(values > -xp.where(smooth, hessian_error(H.dtype), 0))
        inverse_root = vectors / xp.sqrt(xp.abs(values))
        concave = ~upwards.any()
        return cls(concave, xp.where(concave & observed, inverse_root, identity), vectors[:, 0])


def _steep_axes(falls: Array) -> Array:
    """The axes along which it falls far faster than it curves. A side that fails does not count."""
    xp, low, high = namespace(falls), falls.min(1), falls.max(1)
    return (low > _STEEP_ON_BOTH_SIDES) | (xp.isfinite(high) & (high > _STEEP_ON_ONE_SIDE))


def _shortest_mean(gradients: Array) -> Array:
    """The shortest weighted mean of the rows, by Frank and Wolfe's method."""
    xp = namespace(gradients)

    def shorten(state: tuple[Array, Array]) -> tuple[Array, Array]:
        steps, mean = state
        towards = gradients[xp.argmin(gradients @ mean)] - mean
        share = xp.fmin(xp.fmax(-(mean @ towards) / (towards @ towards), 0), 1)
        return steps + 1, mean + share * towards

    def unfinished(state: tuple[Array, Array]) -> Array:
        steps, mean = state
        return (steps < _MOST_HULL_STEPS) & (mean @ mean > REAL_GAIN)

    return while_loop(unfinished, shorten, (xp.int32(0), gradients.mean(0)))[1]


def _is_at_top(about: Surroundings, found: Probe, level: Array, hessian: _Hessian) -> Array:
    """Whether Newton's step is short, for some mean of the gradients at and about the point.

    They differ only at a kink, which may lie between the point and its first narrow steps.
    """
    xp, own = namespace(level), about.centre.gradient @ about.axes
    gradients = xp.vstack([own[None], found.gradients.reshape(-1, len(own))]) * ~level
    step = _shortest_mean(
        xp.where(found.smooth().all(), gradients @ hessian.inverse_root, gradients)
    )
    return step @ step < _AT_TOP


def _is_rough(found: Probe, probed: Array, steep: Array, at_top: Array, concave: Array) -> Array:
    """Whether the point is the top of a mere ripple, or the objective is jagged all round it."""
    ripple = at_top & (steep.any() | (found.far_fall < _RIPPLE_FALL).any())
    jagged = (~found.smooth() | ~probed).all() & (steep.any() | ~concave)
    return ripple | jagged


def _off_the_saddle(about: Surroundings, hessian: _Hessian) -> Array:
    """The point one error along the direction that curves upwards the most, if there is one."""
    xp, z = namespace(about.axes), about.centre.z
    uphill = about.axes @ hessian.uphill
    moved = z + uphill / xp.maximum(xp.abs(uphill / about.size).max(), 1)
    return xp.where(hessian.concave | ~xp.isfinite(moved).all(), z, moved)


def _last_step(about: Surroundings, inverse_root: Array) -> Array:
    """Newton's step by the observed information, if it is within an error and worth taking."""
    xp, root = namespace(about.axes), about.axes @ inverse_root
    step = about.centre.gradient @ root
    return xp.where((step @ step > _WORTH_A_STEP) & (step @ step < 1), root @ step, 0)


def measure_shape(survey: Survey) -> Shape:
    """Probe about the point or, if none is wanted, take the expected information on trust."""
    with doing("checking the optimum"):
        seen = survey.run()
    axes, found, about = seen.axes, seen.shape, survey.about(seen.axes.curved)
    xp, real = namespace(about.axes), about.negligible

    probed, smooth = about.axes.any(0), found.smooth().all()
    level = probed & level_axes(found.falls)
    steep = probed & ~level & _steep_axes(found.falls)
    observed = about.observed | seen.uninformed
    hessian = _Hessian.of(survey.hessian(found, about), level, smooth, observed)
    at_top = _is_at_top(about, found, level, hessian)
    at_fold = seen.uninformed & smooth & hessian.concave

    gains = seen.best.value > about.centre.value + real
    higher = xp.where((seen.start != about.centre.z).any(), seen.start, seen.best.z)
    newton = _last_step(about, hessian.inverse_root * ~level[:, None])
    like_a_peak = (found.falls > PLATEAU_FALL) & (found.falls < _STEEP_ON_BOTH_SIDES)
    return Shape(
        axes=axes,
        root=(axes.curved * ~level) @ hessian.inverse_root,
        level=axes.curved * level * xp.minimum(found.reach, 1),
        skewed=probed & found.skewed(),
        smooth=smooth,
        concave=hessian.concave,
        at_top=at_top,
        near_top=(like_a_peak.all(1) | ~probed).all(),
        rough=_is_rough(found, probed, steep, at_top, hessian.concave),
        jumps=seen.jumps,
        gains=gains,
        at_fold=at_fold,
        better=xp.where(gains, higher, _off_the_saddle(about, hessian) + at_fold * newton),
    )
