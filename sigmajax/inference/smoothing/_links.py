"""The affine model that the filter implies at each row, which the backward passes read."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, diagonal
from sigmajax._problem.system import Row
from sigmajax.inference.filtering._conditioning import Factored, conditional_cov
from sigmajax.inference.filtering._steps import Step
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
    R: Array
    K: Array
    pull: Array
    """S^-1 v, and `precision` is S^-1."""
    precision: Array
    unknown: Array
    """The share of each entry's variance that the row leaves. A Gaussian measurement leaves none.
    Otherwise the entries are signals, and R holds only what the regression leaves unexplained."""


def link_of(row: Row, step: Step) -> Link:
    """That of one step of the filter."""
    assert step.transition is not None
    (filtered, f, Q, predicted), h = step.transition, step.h
    A = implied_matrix(row.f, filtered.mean, f)
    H = jnp.where(row.observed[:, None], implied_matrix(row.h, step.predicted.mean, h), 0)

    factored = Factored.of(predicted.cov)
    G = factored.divide(f.cross)
    spread = conditional_cov(filtered.cov, factored, G, f, Q)
    inflation = (factored.W**2).sum(0) * diagonal(predicted.cov)

    if step.entries is None:
        K, pull, precision = step.K, step.S.divide(step.v), step.S.W.T @ step.S.W
        R, unknown = h.scatter + step.R, jnp.zeros_like(pull)
    else:
        (pull, precision), S = step.entries.evidence(h.cov), step.entries.S
        K, R = h.cross @ precision, h.scatter
        unknown = jnp.where(S > 0, step.entries.tilted.variance / jnp.where(S > 0, S, 1), 1)
    moved = filtered, A, f.scatter + Q, predicted, f.cross, G, spread, inflation
    return Link(*moved, H, R, K, pull, precision, unknown)
