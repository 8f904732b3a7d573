"""Sort the directions about an estimate into those that the data determine and the others."""

from typing import NamedTuple

from jax import Array

from sigmajax._linalg import HALF_THE_DIGITS, flatness, precision, unit_scale
from sigmajax._xla import namespace, or_nan
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.estimation.optimizers._newton_step import LONGEST_LOG_STEP
from sigmajax.estimation.optimizers._path import NEAR_BOUND, SIGHT_LOST, PathSummary

_RUN_OFF = 1e3
"""A standard error, over the parameter's size. With more, its value says nothing at all."""

_NOTICEABLE_SHARE = 0.1
"""Of a variance or a standard error. Less would not change what a reader concludes from it."""

_NEARLY_ALL = 0.99
"""A share of a curvature. A constraint gives all of it across its boundary, and a part along it."""


class PrincipalAxes(NamedTuple):
    """Directions in z, as columns. A column that is not zero in one matrix is so in the other."""

    curved: Array
    """Uncorrelated, and one standard error long."""
    flat: Array
    """Along these the data say nothing. In units of `errors` their length is 1."""
    errors: Array
    """The standard error that each z would have alone, or 0 if the data do not see it."""
    toward_bound: Array
    size: Array
    at_bound: Array
    lost: Array
    """Which entries the data see far less well than at some point on the way."""
    trapped: Array
    """Whether one belongs away from its bound, but is too near it for EM or optax to move."""
    pressed: Array
    """Which entries lead to a boundary that is no bound of theirs. They may move along it."""

    @classmethod
    def at(cls, objective: Objective, point: Point, path: PathSummary) -> "PrincipalAxes":
        """A parameter at a bound is held there. One that has run far off counts as unseen.

        Flat directions are found in the expected information, which is singular all along a
        ridge, where the observed one is so only at its very top.
        """
        assert point.information is not None
        errors, own = unit_scale(point.information), point.information.diagonal()
        toward_bound = path.toward_bound(objective.layout.bounds.toward_bound(point.z))
        size, push = objective.size(point.z), point.gradient * toward_bound

        near_bound = errors > NEAR_BOUND
        at_bound = near_bound & (push > LONGEST_LOG_STEP * own)
        layout, xp = objective.layout, namespace(point.z)
        if layout.is_open.any():
            bend = layout.boundary_curvature(point.z, point.gradient) * layout.is_open
            at_bound |= bend.diagonal() > _NEARLY_ALL * own
        at_bound = layout.held_with(point.z, at_bound)
        trapped = (near_bound & (push * errors < -1)).any()
        lost = ~at_bound & (own < SIGHT_LOST * path.peak_information)
        run_off = lost & (toward_bound == 0) & (errors > _RUN_OFF * size)
        unseen = ~at_bound & ((errors == 0) | run_off)

        curved, flat = _diagonalize(point.information, errors, at_bound | unseen, unseen * size)
        pressed = xp.zeros_like(at_bound)
        if layout.is_open.any():
            axes = curved + flat
            of_map, whole = ((x @ axes * axes).sum(0) for x in (bend, point.information))
            outward = of_map > _NEARLY_ALL * abs(whole)
            curved, flat = curved * ~outward, flat * ~outward
            pressed = layout.is_open & adds_variance(xp.diag(own**0.5), axes * outward, axes).any(1)
        return cls(curved, flat, errors, toward_bound, size, at_bound, lost, trapped, pressed)


def _diagonalize(
    information: Array, errors: Array, held: Array, held_length: Array
) -> tuple[Array, Array]:
    """The curved and the flat directions. Each `held` entry is a flat one, of the given length."""
    xp = namespace(information)
    scale = xp.where(held, 0, errors)
    # Distinct eigenvalues of -1 and below keep the held entries from mixing with anything.
    apart = xp.diag(held * xp.cumsum(xp.ones_like(scale)))
    values, vectors = or_nan("eigh", scale[:, None] * information * scale - apart)
    is_curved, is_held = values > flatness(scale.dtype), ~(values > -0.5)
    curved = xp.where(is_curved, scale[:, None] * vectors / xp.sqrt(values), 0)
    flat = xp.where(is_held, held_length[:, None], scale[:, None]) * vectors
    return curved, xp.where(is_curved, 0, flat)


def is_unidentified(rows: Array, axes: PrincipalAxes, level: Array, root: Array) -> Array:
    """Which linear functions of z can be moved at no cost, along a flat or a `level` direction.

    Even with the curvature of rounding error, a flat one would add to their variance.
    """
    least = _NOTICEABLE_SHARE * precision(axes.curved.dtype, HALF_THE_DIGITS)
    on_flat = abs(rows @ axes.flat) > least * abs(rows @ axes.curved).max(-1, keepdims=True)
    return (on_flat | adds_variance(rows, level, root)).any(1)


def adds_variance(rows: Array, some: Array, root: Array) -> Array:
    """For each linear function of z, which of `some` columns add noticeably to that of `root`."""
    return abs(rows @ some) > _NOTICEABLE_SHARE**0.5 * abs(rows @ root).max(1, keepdims=True)
