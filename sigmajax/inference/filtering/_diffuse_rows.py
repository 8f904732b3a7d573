"""What is known of a diffuse start after each row, and so of all that depends on it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian, diagonal, flatness, whitener, with_value, without
from sigmajax._xla import vary_together
from sigmajax.inference.filtering._diffuse import Regression, Start, solve_for_start
from sigmajax.inference.filtering._forward import minus_infinity_if_failed


class Belief(NamedTuple):
    """The start's posterior given the rows so far, which may still be flat in some directions."""

    start: Start
    flat: Array
    """(q, q), those directions and zeros, as rows."""
    lengths: Array
    """Those of the design's columns, by which to compare entries that have different units."""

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
    """Those before and after each row."""

    def take_in(carry: tuple[Array, Array], x: Array) -> tuple[Any, None]:
        gram = carry[1] + jnp.outer(x, x)
        negligible = flatness(x.dtype) * jnp.sqrt(diagonal(lax.stop_gradient(gram)))
        return (_rotate_into(carry[0], lax.stop_gradient(x), negligible.at[-1].set(0)), gram), None

    def step(carry: tuple[Array, Array], row: Array) -> tuple[Any, Belief]:
        carry = lax.scan(take_in, carry, row)[0]
        return carry, _belief(*carry)

    nothing = jnp.zeros((design.shape[-1],) * 2, design.dtype)
    rows = jnp.pad(design, ((1, 0), (0, 0), (0, 0)))
    found = lax.scan(step, vary_together((design, (nothing, nothing)))[1], rows)[1]
    return jax.tree.map(lambda x: x[:-1], found), jax.tree.map(lambda x: x[1:], found)


def diffuse_terms(regression: Regression, before: Belief, after: Belief) -> Array:
    """Each row's term of the log-likelihood. All are -inf if the start is never determined."""
    terms = regression.log_norms + (after.start.log_mass - before.start.log_mass)
    return minus_infinity_if_failed(jnp.where((after.flat[-1] > 0).any(), jnp.nan, terms))


def marginals(belief: Belief, given: Gaussian, slopes: Array, predicted_slopes: Array) -> Gaussian:
    """`Belief.marginal` for each row. A slope that was once large may now be only rounding."""
    sizes = lax.cummax(jnp.abs(lax.stop_gradient(predicted_slopes)))
    return jax.vmap(Belief.marginal)(belief, given, slopes, sizes)
