"""The affine model that the filter implies at each row, which the backward passes read."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import Gaussian, diagonal
from sigmajax._system.measurement import Evidence
from sigmajax._system.system import Row, Step
from sigmajax.rules._base import Rule
from sigmajax.rules._regression import implied_matrix


class Link(NamedTuple):
    """From x_{k-1} to x_k = A x_{k-1} + N(0, Q), and on to y_k = H x_k + N(0, R), less constants.

    A and H are the rule's regressions, and Q and R include what those leave unexplained. The parts
    that a pass does not read are never computed.
    """

    filtered: Gaussian
    """x_{k-1}, given the rows up to its own."""
    A: Array
    Q: Array
    predicted: Gaussian
    C: Array
    """Cov[x_{k-1}, x_k]."""
    H: Array
    evidence: Evidence
    deficits: tuple[Array | None, Array | None]
    """Negative weights can leave Q or R indefinite. These diagonals then make up for that."""


def _deficit(scatter: Array, variances: Array) -> Array:
    """By Gershgorin's theorem, in the units of these variances."""
    sds = jnp.sqrt(jnp.abs(variances) + jnp.abs(diagonal(scatter)))
    others = jnp.where(np.eye(len(sds), dtype=bool), 0, jnp.abs(scatter))
    return jnp.maximum(sds * (others @ (1 / jnp.where(sds > 0, sds, 1))) - diagonal(scatter), 0)


def link_of(rule: Rule, row: Row, step: Step) -> Link:
    """The link that one step of the filter implies."""
    (filtered, f, Q, predicted), update = step
    transition, h, n = row.transition, row.measurement.h, len(filtered.mean)
    A = implied_matrix(transition.f, filtered.mean, f)
    H = jnp.where(update.observed[:, None], implied_matrix(h, update.prior.mean, update.h), 0)

    deficits = tuple(
        None if g.affine or rule._has_roots(size) else _deficit(y.scatter, diagonal(y.cov))
        for g, y, size in ((transition.f, f, transition.dimension(n)), (h, update.h, n))
    )
    moved = filtered.plain(), A, f.scatter + Q, predicted.plain(), f.cross
    return Link(*moved, H, update.evidence(), deficits)  # type: ignore[arg-type]
