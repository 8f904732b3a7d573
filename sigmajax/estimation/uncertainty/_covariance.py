"""The covariance of an estimate, and the parameters for which there is none."""

import enum
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax.estimation.optimizers._run import Point
from sigmajax.estimation.optimizers._scoring import REACH, flatness, propose, unit_scale


class Flag(enum.IntEnum):
    """What is special about an entry of the parameters."""

    NONE = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    MOVING = 3


class Assessment(NamedTuple):
    """What the curvature says of a point."""

    covariance: Array
    """Over every entry of the parameters, in natural units."""
    flags: Array
    concave: Array
    distance: Array
    """To the optimum, in standard errors."""
    trapped: Array
    """A parameter belongs away from its bound, but is too near it for a simple method to move."""


def assess(point: Point, curvature: Array, outward: Array, jacobian: Array) -> Assessment:
    """Invert `curvature` where the data have something to say. `jacobian` is d params / dz.

    A parameter at a bound is held there. Flat directions are found in the expected information,
    which is singular all along a ridge, where the observed one is so only at its very top.
    """
    assert point.information is not None
    errors, push = unit_scale(point.information), point.gradient * outward
    near_bound = errors > 10  # In a logarithm, so the parameter is a small part of its own error.
    at_bound = near_bound & (push > REACH * jnp.diagonal(point.information))
    trapped = jnp.any(near_bound & (push * errors < -1))
    scale = jnp.where(at_bound, 0, errors)
    identity = jnp.eye(len(scale), dtype=scale.dtype)

    def scaled(matrix: Array) -> Array:
        return scale[:, None] * matrix * scale + identity * at_bound

    values, vectors = jnp.linalg.eigh(scaled(point.information))
    flat = values < flatness(scale.dtype)
    reduced = jnp.where(flat[:, None] | flat, identity, vectors.T @ scaled(curvature) @ vectors)
    L = jnp.linalg.cholesky(reduced)
    loadings = jacobian * scale @ vectors
    root = jnp.linalg.solve(L, jnp.where(flat, 0, loadings).T)

    unseen = (scale == 0) & ~at_bound
    along_flat = (loadings**2) @ flat > flatness(scale.dtype) ** 0.5 * (loadings**2).sum(1)
    step, gain, _ = propose(point, outward, 0.0, 0.0, jnp.inf)
    moving = jnp.abs(step) > 0.01 * errors

    def reaches(which: Array) -> Array:
        return ((jacobian != 0) & which).any(1)

    flags = jnp.select(
        [reaches(at_bound), reaches(unseen) | along_flat, reaches(moving)],
        [Flag.BOUNDARY.value, Flag.UNIDENTIFIED.value, Flag.MOVING.value],
    )
    distance = jnp.sqrt(2 * jnp.abs(gain))
    return Assessment(root.T @ root, flags, jnp.isfinite(L).all(), distance, trapped)
