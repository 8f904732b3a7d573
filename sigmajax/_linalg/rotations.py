"""Triangular roots of Z Z', found from the rows of Z without ever forming that product.

A row holds the coefficients of a quantity on independent unit noises. To take from the later rows
what they have in common with it is to condition on it. That is a step of Gram and Schmidt, in the
modified form whose triangle is as accurate as Householder's.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg.factor import UNROLL_LIMIT, diagonal
from sigmajax._xla import fallback, vary_together

_ROUNDINGS = 4
"""Units in the last place by which a short sum of products is off, at the most."""

_LEAST_LEFT = 1e-2
"""A share of a variance. What keeps less in a second pass would need a third, and is rounding."""

_LIBRARY_FROM = 25
"""The number of rows from which LAPACK's QR is faster than a loop."""


class Eliminated(NamedTuple):
    """Z = L U + rest. L is lower triangular, and the rows of U are orthonormal or zero."""

    L: Array
    U: Array
    rest: Array


def rounding_of(size: Array) -> Array:
    """The most that rounding leaves of terms of this size, if they cancel."""
    return _ROUNDINGS * jnp.finfo(size.dtype).eps * size


def eliminate(Z: Array, count: int, signs: Any = 1) -> Eliminated:
    """Condition on the first `count` rows in turn. One that is known by then gives a zero column.

    A noise whose entry in `signs` is -1 takes its variance away.
    """
    errors = rounding_of(jnp.sqrt((lax.stop_gradient(Z[:count]) ** 2).sum(1)))
    signs, has_rest = np.asarray(signs, Z.dtype), len(Z) > count

    def step(rest: Array, U: Array, reach: Array, row: Array, j: Any) -> tuple[Array, ...]:
        # Rounding is left only in the noises that the earlier rows have reached.
        cancelled = jnp.abs(row) <= errors[j] * reach
        row = row - lax.stop_gradient(jnp.where(cancelled, row, 0))
        if has_rest and len(U):
            row = _again(row, U, signs)
        variance = row @ (signs * row)
        direction = row / jnp.sqrt(jnp.where(variance <= 0, np.inf, variance))
        column = rest @ (signs * direction)
        rest = rest - column[:, None] * direction
        return rest, direction, reach + jnp.abs(lax.stop_gradient(direction)), column

    L, U, rest = (_unrolled if count <= UNROLL_LIMIT else _looped)(step, Z, count)
    if not has_rest:
        return Eliminated(L, U, rest)
    missed = rest @ (signs * U).T
    return Eliminated(L + jnp.pad(missed, ((count, 0), (0, 0))), U, rest - missed @ U)


def _again(row: Array, U: Array, signs: np.ndarray) -> Array:
    """The row without what rounding has left of it along U, or zero if that is nearly all.

    L is accurate without this. But U is then not orthogonal, and a rest that should vanish keeps
    the rounding of all that has cancelled in it.
    """
    left = row - (U @ (signs * row)) @ U
    return jnp.where(left @ left < _LEAST_LEFT * (row @ row), 0, left)


def _unrolled(step: Any, Z: Array, count: int) -> Eliminated:
    rest, U, reach, columns = Z, Z[:0], jnp.zeros_like(Z[0]), []
    for j in range(count):
        rest, direction, reach, column = step(rest, U, reach, rest[0], j)
        rest, U = rest[1:], jnp.vstack([U, direction])
        columns.append(jnp.pad(column, (j, 0)))
    return Eliminated(jnp.stack(columns, 1), U, rest)


def _looped(step: Any, Z: Array, count: int) -> Eliminated:
    def advance(carry: Any, j: Any) -> tuple[Any, Array]:
        rest, direction, reach, column = step(*carry, carry[0][j], j)
        return (rest, lax.dynamic_update_index_in_dim(carry[1], direction, j, 0), reach), column

    start = vary_together((Z, jnp.zeros_like(Z[:count]), jnp.zeros_like(Z[0])))
    (rest, U, _), columns = lax.scan(advance, start, np.arange(count, dtype=np.uint32))
    return Eliminated(jnp.tril(columns.T), U, rest[count:])


def _by_library(Z: Array, count: int) -> Eliminated:
    """A row that is known gives zero on the diagonal, above an arbitrary column of the root."""
    Q, R = jnp.linalg.qr(jnp.pad(Z, ((0, 0), (0, max(len(Z) - Z.shape[1], 0)))).T)
    signs = jnp.where(diagonal(R) < 0, -1, 1).astype(Z.dtype)
    L, U = R.T * signs, (Q * signs).T[:count, : Z.shape[1]]
    errors = len(Z) ** 0.5 * rounding_of(jnp.sqrt((Z**2).sum(1)))
    L = jnp.where(jnp.diag(diagonal(L) <= errors), 0, L)
    return Eliminated(L[:, :count], U, L[count:, count:])


def any_root(Z: Array, count: int) -> tuple[Array, Array]:
    """An L and a root of the rest, as from `eliminate`, in the fastest way. Z has no derivative."""
    return (eliminate if count < _LIBRARY_FROM else _by_library)(Z, count)[::2]


def lower_root(Z: Array) -> tuple[Array, Array]:
    """The L and U of `eliminate` for all the rows of Z, which has no derivative."""
    if len(Z) < _LIBRARY_FROM:
        return eliminate(Z, len(Z))[:2]
    L, U, _ = _by_library(Z, len(Z))
    return fallback((diagonal(L) == 0).any(), lambda: eliminate(Z, len(Z))[:2], (L, U))
