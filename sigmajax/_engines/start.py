"""The posterior of a diffuse start, by least squares: given all the rows, and after each one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._engines.results import minus_infinity_if_failed
from sigmajax._linalg import (
    Factored,
    Gaussian,
    diagonal,
    flatness,
    log_det,
    whitener,
    with_value,
    without,
)
from sigmajax._xla import vary_together


class Start(NamedTuple):
    """The posterior of the q diffuse states at the first row."""

    mean: Array
    root: Array
    """Of its covariance, in the directions that the data determine."""
    log_mass: Array
    """What the squared innovations add to the log-likelihood, once the start is integrated out."""


class Regression(NamedTuple):
    """One pass of the filter from a start of zero."""

    design: Array
    """(T, d or more, q + 1), the columns of Z and then z."""
    log_norms: Array
    """(T,), each row's log density at an innovation of zero. It is NaN if the row failed."""
    kept: Any
    slopes: Any
    """The derivatives of `kept` in the start, along a last axis."""


def solve_for_start(U: Array, gram: Callable[[Array], Array]) -> Start:
    """The posterior, given the triangular factor U of the design X and `gram(M)` = M X' X M'.

    U has no derivative, and a row of zeros for each direction that is not determined. It gives
    coordinates in which the normal equations are the identity, and so lose no digits.
    """
    L, q = U[:-1, :-1].T, len(U) - 1
    W = whitener(L)
    guess = -U[:-1, -1] @ W
    G = gram(jnp.vstack([jnp.pad(W, ((0, 0), (0, 1))), jnp.append(guess, 1)]))
    normal = Factored.of(G[:q, :q])
    root, pull = (normal.W @ W).T, normal.W @ G[:q, q]
    log_mass = -(G[q, q] - pull @ pull + log_det(normal.L) + log_det(jnp.abs(L))) / 2
    return Start(guess - root @ pull, root, log_mass)


def integrate_start(regression: Regression) -> tuple[Start, Array]:
    """The posterior given all the data, and the log-likelihood: -inf if they leave it flat."""
    X = regression.design.reshape(-1, size := regression.design.shape[-1])
    values = lax.stop_gradient(jnp.pad(X, ((0, max(size - len(X), 0)), (0, 0))))
    U = jnp.linalg.qr(values, mode="r")
    determined = jnp.abs(diagonal(U)) > flatness(U.dtype) * jnp.linalg.norm(values, axis=0)
    start = solve_for_start(U * determined[:, None], lambda M: (X @ M.T).T @ (X @ M.T))
    total = jnp.where(determined[:-1].all(), regression.log_norms.sum() + start.log_mass, jnp.nan)
    return start, minus_infinity_if_failed(total)


class Belief(NamedTuple):
    """The start's posterior given the rows so far, which may still be flat in some directions."""

    start: Start
    flat: Array
    """(q, q), those directions and zeros, as rows."""
    lengths: Array
    """The lengths of the design's columns, by which to compare entries of different units."""

    def leaves_open(self, slopes: Array, sizes: Array) -> Array:
        """Which rows of slopes (k, q) change along a flat direction by more than rounding.

        `sizes` are those of the terms from which the slopes were made.
        """
        per_length = jnp.where(self.lengths > 0, sizes / self.lengths, 0)
        reach = per_length.sum(1)[:, None] * (jnp.abs(self.flat) @ self.lengths)
        return (jnp.abs(slopes @ self.flat.T) > flatness(slopes.dtype) * reach).any(1)

    def marginal(self, given: Gaussian, slopes: Array, sizes: Array) -> Gaussian:
        """A Gaussian whose mean has these slopes in the start, with the start integrated out."""
        unknown, spread = self.leaves_open(slopes, sizes), slopes @ self.start.root
        cov = without(given.cov + spread @ spread.T, unknown)
        infinite = jnp.diag(unknown)
        return Gaussian(given.mean + slopes @ self.start.mean, jnp.where(infinite, jnp.inf, cov))


def _rotate_into(U: Array, x: Array, negligible: Array) -> Array:
    """The triangular factor with one more row, by Givens. Rounding fills no empty row of it."""

    def rotate(x: Array, entry: Any) -> tuple[Array, Array]:
        j, top, negligible = entry
        a, b = top[j], x[j]
        length = jnp.hypot(a, b)
        skipped = (a == 0) & (jnp.abs(b) <= negligible)
        cos, sin = jnp.where(skipped, 1, a / length), jnp.where(skipped, 0, b / length)
        return jnp.where(np.arange(len(x)) > j, cos * x - sin * top, 0), cos * top + sin * x

    return lax.scan(rotate, x, (np.arange(len(x), dtype=np.uint32), U, negligible))[1]


def _belief(U: Array, gram: Array) -> Belief:
    """The factor gives the values, and X' X the derivatives."""
    start = solve_for_start(U, lambda M: with_value(M @ gram @ M.T, (M @ U.T) @ (U @ M.T)))
    L = U[:-1, :-1].T
    flat = jnp.where(diagonal(L)[:, None] == 0, np.eye(len(L), dtype=L.dtype) - L @ whitener(L), 0)
    return Belief(start, flat, jnp.sqrt(diagonal(lax.stop_gradient(gram))[:-1]))


def beliefs(design: Array) -> tuple[Belief, Belief]:
    """The beliefs before and after each row.

    Rows that each tell no more than rounding could may still add up. So beside the factor that
    skips them is one that skips nothing, which serves whenever none of its pivots is in doubt.
    """

    def negligible(gram: Array) -> Array:
        return flatness(gram.dtype) * jnp.sqrt(diagonal(lax.stop_gradient(gram))).at[-1].set(0)

    def take_in(carry: tuple[Array, ...], x: Array) -> tuple[Any, None]:
        (whole, skipping, gram), value = carry, lax.stop_gradient(x)
        least = negligible(gram := gram + jnp.outer(x, x))
        whole, skipping = (
            _rotate_into(whole, value, 0 * least),
            _rotate_into(skipping, value, least),
        )
        return (whole, skipping, gram), None

    def step(carry: tuple[Array, ...], row: Array) -> tuple[Any, Belief]:
        whole, skipping, gram = carry = lax.scan(take_in, carry, row)[0]
        in_doubt = (diagonal(whole) != 0) & (jnp.abs(diagonal(whole)) <= negligible(gram))
        return carry, _belief(jnp.where(in_doubt.any(), skipping, whole), gram)

    nothing = jnp.zeros((design.shape[-1],) * 2, design.dtype)
    rows = jnp.pad(design, ((1, 0), (0, 0), (0, 0)))
    found = lax.scan(step, vary_together((design, (nothing,) * 3))[1], rows)[1]
    return jax.tree.map(lambda x: x[:-1], found), jax.tree.map(lambda x: x[1:], found)


def diffuse_terms(regression: Regression, before: Belief, after: Belief) -> Array:
    """Each row's term of the log-likelihood. All are -inf if the start is never determined."""
    terms = regression.log_norms + (after.start.log_mass - before.start.log_mass)
    return minus_infinity_if_failed(jnp.where((after.flat[-1] > 0).any(), jnp.nan, terms))


def marginals(belief: Belief, given: Gaussian, slopes: Array, predicted_slopes: Array) -> Gaussian:
    """`Belief.marginal` for each row. A slope that was once large may now be only rounding."""
    sizes = lax.cummax(jnp.abs(lax.stop_gradient(predicted_slopes)))
    return jax.vmap(Belief.marginal)(belief, given, slopes, sizes)
