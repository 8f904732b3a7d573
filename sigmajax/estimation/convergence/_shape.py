"""Read the shape of the objective about a point from probes along its principal axes.

A fall is always the objective's fall one standard error away, over the 1/2 that the error implies.
"""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import precision
from sigmajax._xla import doing, namespace, or_nan, while_loop
from sigmajax.estimation.convergence._axes import PrincipalAxes
from sigmajax.estimation.objective._curvature import (
    Probe,
    Surroundings,
    observed_information,
    probe_curvature,
)
from sigmajax.estimation.objective._economy import evaluators_of
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.optimizers._loop import Point

REAL_GAIN = 1e-3
"""Nats. A point is better if it gains this much, as a twentieth of a standard error does."""

_AT_TOP = 10 * REAL_GAIN
"""A squared distance from the top, in standard errors: a tenth of one."""

_NO_FALL = 0.02
"""A fall. With less, the true standard error is over seven times the stated one."""

_PLATEAU_FALL, _CLIFF_FALL = 0.1, 100
"""Falls to the two sides. Together they mark the edge of a plateau, which has no top."""

_STEEP_ON_BOTH_SIDES, _STEEP_ON_ONE_SIDE = 30, 1000
"""Falls. One side alone may be far steeper than a parabola, as it is on a short series."""

_RIPPLE_FALL = 2
"""Nats, ten or more errors away. A peak has fallen by 50 there, and a ripple is still inside the
95% interval."""

_HESSIAN_DIGITS = 0.3
"""The share of the digits that differences of the gradient keep. A smaller curvature may be 0."""

_FLAT_STEP = 0.1
"""The share of a parameter's size by which to look along a flat direction for a better point."""

_MOST_HULL_STEPS = 200
"""Frank and Wolfe's error falls as 1 / steps, so these resolve `_AT_TOP`."""


class Shape(NamedTuple):
    """What the probes say of the point at their centre."""

    root: Array
    """Of the covariance of z, without the level directions."""
    level: Array
    """Directions in z along which the objective does not fall as the information says."""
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
    better: Array
    """The best probe, or the way on from a saddle, or else the centre itself."""


class _Hessian(NamedTuple):
    """The observed information on the axes, by its eigenvectors."""

    vectors: Array
    concave: Array
    weak: Array
    """The eigenvectors whose curvature is lost in the error of the differences, as long as the
    standard error is at least."""
    inverse_root: Array

    @classmethod
    def of(cls, H: Array, level: Array, smooth: Array, observed: bool) -> "_Hessian":
        """Without the `level` axes. If it is not wanted or not concave, the expected one stands."""
        xp, identity = namespace(H), np.eye(len(H), dtype=H.dtype)
        values, vectors = or_nan("eigh", xp.where(level[:, None] | level, identity, H))
        error = precision(H.dtype, _HESSIAN_DIGITS)
        margin = xp.where(smooth, error, 0)
        weak, concave = xp.abs(values) < margin, (values > -margin).all()
        inverse_root = xp.where(weak, 0, vectors / xp.sqrt(xp.abs(values)))
        inverse_root = xp.where(concave & (observed | weak.any()), inverse_root, identity)
        return cls(vectors, concave, vectors * weak / error**0.5, inverse_root)


def _level_axes(falls: Array) -> Array:
    """The axes along which the objective does not fall, or only off the edge of a plateau."""
    xp, low, high = namespace(falls), falls.min(1), falls.max(1)
    beside_cliff = (low < _PLATEAU_FALL) & (high > _CLIFF_FALL)
    level = (high < _NO_FALL) | xp.where(xp.isfinite(high), beside_cliff, low < _NO_FALL)
    return level & ~(high < -_NO_FALL)  # A rise to both sides is a minimum.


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
    uphill = about.axes @ hessian.vectors[:, 0]
    moved = z + uphill / xp.maximum(xp.abs(uphill / about.size).max(), 1)
    return xp.where(hessian.concave | ~xp.isfinite(moved).all(), z, moved)


def measure_shape(
    objective: Objective,
    point: Point,
    axes: PrincipalAxes,
    *,
    probing: Any,
    doubt: Any,
    observed: bool,
) -> Shape:
    """Probe about the point or, without `probing`, take the expected information on trust."""
    xp, z = namespace(point.z), point.z
    bounded = axes.toward_bound != 0
    about = Surroundings(point, probing * axes.curved, bounded, axes.size, observed, doubt)
    flat = xp.nan_to_num(_FLAT_STEP * axes.flat / xp.abs(axes.flat.T / axes.size).max(1))
    with doing("checking the optimum"):
        found = probe_curvature(evaluators_of(objective, z), about, probing * flat)

    probed, smooth = about.axes.any(0), found.smooth().all()
    level = probed & _level_axes(found.falls)
    steep = probed & ~level & _steep_axes(found.falls)
    H = observed_information(found, about, objective.layout.bounds.curvature(z))
    hessian = _Hessian.of(H, level, smooth, observed)
    at_top = _is_at_top(about, found, level, hessian)

    best = xp.argmax(found.best_value)
    real = xp.maximum(REAL_GAIN, objective.likelihood.rounding())
    gains = found.best_value[best] > point.value + real
    like_a_peak = (found.falls > _PLATEAU_FALL) & (found.falls < _STEEP_ON_BOTH_SIDES)
    return Shape(
        root=(axes.curved * ~level) @ hessian.inverse_root,
        level=axes.curved * level + axes.curved @ hessian.weak,
        skewed=probed & found.skewed(),
        smooth=smooth,
        concave=hessian.concave,
        at_top=at_top,
        near_top=(like_a_peak.all(1) | ~probed).all(),
        rough=_is_rough(found, probed, steep, at_top, hessian.concave),
        jumps=(found.unseen > real).any(),
        gains=gains,
        better=xp.where(gains, found.best_z[best], _off_the_saddle(about, hessian)),
    )
