"""The affine model that the filter implies at each row, which the backward passes read."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, diagonal
from sigmajax._system.evidence import Evidence, Scatter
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
    Q: Scatter
    predicted: Gaussian
    C: Array
    """Cov[x_{k-1}, x_k]."""
    evidence: Evidence


def link_of(rule: Rule, row: Row, step: Step) -> Link:
    """The link that one step of the filter implies."""
    (filtered, f, Q, predicted), update = step
    transition, h, n = row.transition, row.measurement.h, len(filtered.mean)
    A = implied_matrix(transition.f, filtered.mean, f)
    H = implied_matrix(h, update.prior.mean, update.regression())

    definite = transition.f.affine or rule._has_roots(transition.dimension(n))
    scatter = Scatter.of(f.scatter + Q, f.scatter, diagonal(f.cov), definite)
    H = jnp.where(update.observed[:, None], H, 0)
    evidence = update.evidence(H, h.affine or rule._has_roots(n))
    return Link(filtered.plain(), A, scatter, predicted.plain(), f.cross, evidence)
