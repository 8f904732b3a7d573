"""Sort the directions about an estimate into those that the data determine and the others."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array

from sigmajax._linalg import HALF_THE_DIGITS, flatness, precision, unit_scale
from sigmajax._xla import branch, namespace, or_nan
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.estimation.optimizers._newton_step import LONGEST_LOG_STEP
from sigmajax.estimation.optimizers._path import NEAR_BOUND, SIGHT_LOST, PathSummary

_RUN_OFF = 1e3
"""A standard error, over the parameter's size. With more, its value says nothing at all."""

_NOTICEABLE_SHARE = 0.1
"""Of a variance or a standard error. Less would not change what a reader concludes from it."""

_ROUNDINGS = 1e3
"""The error of a curvature along a flat direction, in roundings of the information's diagonal."""


class PrincipalAxes(NamedTuple):
    """Directions in z, as columns. A column that is not zero in one matrix is so in the other."""

    curved: Array
    """Uncorrelated, and one standard error long."""
    flat: Array
    """Along these the information is zero. In their `units` their length is 1."""
    units: Array
    """For each z, its `errors` or, if the data do not see it, its `size`."""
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
    def at(
        cls, objective: Objective, point: Point, path: PathSummary, idle: Any = False
    ) -> "PrincipalAxes":
        """A parameter at a bound is held there. One that has run far off, or is `idle`, is unseen.

        The expected information is singular all along a ridge, where the observed one is so only at
        its very top. But it is singular at a saddle or a fold too, so `survey` tests what is flat.
        """
        assert point.information is not None
        layout, xp, z = objective.layout, namespace(point.z), point.z
        information, is_open = point.information, layout.is_open
        toward_bound = path.toward_bound(layout.bounds.toward_bound(z))
        rates, size = toward_bound, objective.size(z)
        if is_open.any():
            rates = rates + layout.flattening(z, xp.eye(len(z), dtype=z.dtype))
            bend = layout.boundary_curvature(z, point.gradient) * is_open  # No part of the data's.
            information = information - bend * objective.likelihood.has_forward_mode

        errors, own = unit_scale(information) * ~xp.asarray(idle), information.diagonal()
        at_bound, trapped = _near_boundary(rates, point.gradient, own, errors)
        at_bound = layout.held_with(z, at_bound)
        lost = ~at_bound & (own < SIGHT_LOST * path.peak_information)
        run_off = lost & (toward_bound == 0) & ~is_open & (errors > _RUN_OFF * size)
        unseen = ~at_bound & ((errors == 0) | run_off)

        units = xp.where(unseen, size, errors)
        curved, flat = _diagonalize(information, errors, at_bound | unseen, unseen * size)
        curved, flat = _set_apart(curved, flat, toward_bound != 0)
        pressed = xp.zeros_like(at_bound)
        if is_open.any():
            axes, least = curved + flat, _ROUNDINGS * np.finfo(z.dtype).eps
            seen = xp.maximum((information @ axes * axes).sum(0), least)
            rates, slopes = layout.flattening(z, axes), point.gradient @ axes
            outward, turned_back = _near_boundary(rates, slopes, seen, seen**-0.5)
            curved, flat, trapped = curved * ~outward, flat * ~outward, trapped | turned_back
            moved = abs(axes * outward) * own[:, None] ** 0.5
            pressed = is_open & (moved > _NOTICEABLE_SHARE * moved.max(0)).any(1)
        rest = errors, toward_bound, size, at_bound, lost, trapped, pressed
        return cls(curved, flat, units, *rest)

    def with_seen(self, errors: Array) -> "PrincipalAxes":
        """With an axis for each entry that is given an error, in place of a flat direction."""
        xp, seen = namespace(errors), errors > 0
        # The flat directions that span these entries are turned until each is one of them.
        ranks = (seen * xp.cumsum(xp.ones_like(errors)) / self.size**2)[:, None]
        vectors = turn(self.flat.T @ (ranks * self.flat), self.flat.any(0))[1]
        curved, flat = self.curved @ vectors, self.flat @ vectors
        own = seen[:, None] & (abs(flat) > self.size[:, None] / 2)
        flat = xp.where(seen[:, None] | own.any(0), 0, flat)
        size = xp.where(seen, errors, self.size)
        return self._replace(curved=curved + own * errors[:, None], flat=flat, size=size)

    def faint(self) -> Array:
        """The entries whose information is so small that it may say nothing of the objective."""
        return self.errors > _RUN_OFF * self.size


def _near_boundary(rates: Array, slopes: Array, curvatures: Array, errors: Array) -> Any:
    """Which directions a boundary holds, and whether one is near it and belongs further away.

    Along each, the log of the distance that is left falls at its rate.
    """
    near, push = abs(rates) * errors > NEAR_BOUND, slopes * namespace(rates).sign(rates)
    held = near & (push * abs(rates) > LONGEST_LOG_STEP * curvatures)
    return held, (near & (push * errors < -1)).any()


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


def turn(matrix: Array, among: Array) -> tuple[Array, Array]:
    """The eigenvalues and vectors of a block. The other directions only change places."""
    xp = namespace(matrix)
    block = xp.nan_to_num(xp.where(among[:, None] & among, matrix, 0), posinf=0, neginf=0)
    beyond = 2 * xp.where(block.any(), abs(block).sum(0).max(), 1)
    apart = xp.diag(~among * beyond * xp.cumsum(xp.ones_like(block[0])))
    values, vectors = or_nan("eigh", block + apart)
    inside = xp.arange(len(among)) < among.sum()
    return values * inside, xp.where(among[:, None] == inside, vectors, 0)


def _set_apart(curved: Array, flat: Array, bounded: Array) -> tuple[Array, Array]:
    """Turn the axes so that as few as may be move a logarithm whose error is above 1.

    A probe along those has to stay short, and would say little about the other entries.
    """
    wide = curved * (bounded & ((curved**2).sum(1) > 1))[:, None]

    def turned() -> tuple[Array, Array]:
        vectors = turn(wide.T @ wide, curved.any(0))[1]
        return curved @ vectors, flat @ vectors

    return branch(wide.any(), turned, lambda: (curved, flat))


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
