"""The affine model that the filter implies at each row, which the backward passes read."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, diagonal
from sigmajax._system.conditioning import Factored, conditional_cov
from sigmajax._system.measurement import Evidence
from sigmajax._system.system import Row, Step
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
    G: Array
    """Given x_k too, x_{k-1} gains G (x_k - predicted.mean) and has the covariance `spread`."""
    spread: Array
    inflation: Array
    """For each predicted state, its variance over what is left of that given the others."""
    H: Array
    evidence: Evidence


def link_of(row: Row, step: Step) -> Link:
    """The link that one step of the filter implies."""
    (filtered, f, Q, predicted), update = step
    A = implied_matrix(row.transition.f, filtered.mean, f)
    H = implied_matrix(row.measurement.h, update.prior.mean, update.h)
    H = jnp.where(update.observed[:, None], H, 0)

    factored = Factored.of(predicted.cov)
    G = factored.divide(f.cross)
    spread = conditional_cov(filtered.cov, factored, G, f, Q)
    inflation = (factored.W**2).sum(0) * diagonal(predicted.cov)
    moved = filtered, A, f.scatter + Q, predicted, f.cross, G, spread, inflation
    return Link(*moved, H, update.evidence())
