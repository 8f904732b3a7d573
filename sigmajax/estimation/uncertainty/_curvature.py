"""The observed information, from differences of the exact gradient.

The differences are taken along axes that are one standard error long by the expected information.
On these the Hessian is near the identity, so its error is small for any units and correlations.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import flatness, positive_part, symmetrize, unit_scale
from sigmajax._xla import choose, each, namespace, or_nan, while_loop
from sigmajax.estimation.optimizers._run import Point
from sigmajax.estimation.optimizers._scoring import REACH


class Frame(NamedTuple):
    """The directions in z about an estimate, as the expected information sorts them."""

    axes: Array
    """Columns that are one standard error long and uncorrelated, or zero."""
    flat: Array
    """Columns along which the data say nothing, of unit length in `errors`, or zero."""
    errors: Array
    """The standard error that each z would have alone, or 0 if the data do not see it."""
    at_bound: Array

    @classmethod
    def at(cls, point: Point, outward: Array) -> "Frame":
        """A parameter at a bound is held there.

        Flat directions are found in the expected information, which is singular all along a
        ridge, where the observed one is so only at its very top.
        """
        assert point.information is not None
        xp, errors = namespace(point), unit_scale(point.information)
        pushed = point.gradient * outward > REACH * xp.diagonal(point.information)
        at_bound = (errors > NEAR_BOUND) & pushed
        scale = xp.where(at_bound, 0, errors)
        scaled = scale[:, None] * point.information * scale - xp.diag(
            (scale == 0).astype(scale.dtype)
        )
        values, vectors = or_nan("eigh", scaled)
        curved, directions = values > flatness(scale.dtype), scale[:, None] * vectors
        axes = xp.where(curved, directions / xp.sqrt(values), 0)
        return cls(axes, xp.where(~curved & (values > -0.5), directions, 0), errors, at_bound)


NEAR_BOUND = 10.0
"""With such an error in its logarithm, a parameter is a small part of its own error."""


def observed_information(
    evaluate: Callable[[Array], Point], point: Point, axes: Array, bend: Array
) -> Array:
    """The negative Hessian in natural units, on the `axes`. `bend` is `Layout.bend`."""
    xp = namespace(point)
    usual = float(np.finfo(axes.dtype).eps) ** (1 / 7)

    def column(axis: Array) -> Array:
        def attempt(state: tuple[Array, ...]) -> tuple[Array, ...]:
            tries, h, skew, best = state
            ends = each(evaluate, xp.stack([point.z + h * axis, point.z - h * axis]))
            up, down = (ends.gradient - point.gradient) @ axes / h
            # The error is about the square of the part that is even in h.
            new = xp.where(xp.isfinite(ends.value).all(), xp.abs(up + down).max() / 2, np.inf)
            skew, best = choose(new < skew, (new, (down - up) / 2), (skew, best))
            return tries + 1, h * xp.fmax(usual / 4 / new, 1e-3), skew, best

        def unsettled(state: tuple[Array, ...]) -> Array:
            return (state[0] < 2) & (state[2] > usual / 2) & (axis != 0).any()

        h = usual / xp.maximum(xp.where(bend != 0, xp.abs(axis), 0).max(), 1)
        start = xp.int32(0), h, xp.full_like(h, np.inf), xp.full_like(axis, np.nan)
        return while_loop(unsettled, attempt, start)[3]

    H = each(column, axes.T) + axes.T * (point.gradient * bend) @ axes
    used = (axes != 0).any(0)
    return xp.where(used[:, None] & used, symmetrize(H), xp.eye(len(H), dtype=H.dtype))


def information_by_differences(
    evaluate: Callable[[Array], Point], point: Point, size: Array, bend: Array
) -> Array:
    """A stand-in for the expected information, for a model that has no forward mode.

    `size` is a first guess at the standard errors, which each round improves.
    """
    xp = namespace(point)

    def refine(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        rounds, size, _ = state
        H = observed_information(evaluate, point, xp.diag(size), bend) / size[:, None] / size
        return rounds + 1, xp.where(unit_scale(H) > 0, unit_scale(H), size), H

    H = while_loop(lambda state: state[0] < 2, refine, (xp.int32(0), size, xp.diag(size)))[2]
    return positive_part(H, flip=True)
