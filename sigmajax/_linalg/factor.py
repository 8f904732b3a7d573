"""Cholesky factors of positive semi-definite matrices, with hand-written derivatives.

A direction without variance gives a zero column in the factor. Every threshold is relative to the
matrix's own diagonal, so none depends on units.
"""

import functools
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg.precision import HALF_THE_DIGITS, precision
from sigmajax._xla import fallback, fuse, with_own_settings

UNROLL_LIMIT = 8
"""The largest size that is factored by unrolled array code. Beyond it a gradient gains nothing,
and compiles for longer: see `benchmarks.speed.scaling`."""

PIVOT_DIGITS = 0.85
"""The share of the digits to which a pivot is known: 200 roundings in float64, 10 in float32."""

_WRITTEN_OUT_LIMIT = 4
"""The longest inner dimension at which a batch of products is faster as multiplications."""


def diagonal(A: Array) -> Array:
    """The diagonal, without the gather of `jnp.diagonal`, whose gradient XLA cannot fuse."""
    k = A.shape[1]
    return lax.slice_in_dim(jnp.ravel(A), 0, k * k, stride=k + 1)


def symmetrize(A: Array) -> Array:
    """The symmetric part of a matrix."""
    return (A + A.T) / 2


def without(P: Array, dropped: Array) -> Array:
    """A covariance with zeros in the rows and columns of some states. What is NaN stays so."""
    kept = jnp.where(dropped, 0, jnp.ones(len(P), P.dtype))
    return P * kept * kept[:, None]


def with_value(expression: Array, value: Array) -> Array:
    """`value`, a more accurate evaluation of `expression`, with the derivatives of `expression`."""
    return lax.stop_gradient(value) + (expression - lax.stop_gradient(expression))


def _unless(flat: Array, function: Callable[[Array], Array], x: Array) -> Array:
    """function(x), or 0 where `flat`.

    JAX 0.10 forgets custom rules when it differentiates a scan twice, so the plain derivative of
    this must be free of NaN too.
    """
    return jnp.where(flat, 0, function(jnp.where(flat, 1, x)))


def root_or_zero(x: Array) -> Array:
    """The square root of a variance, with a derivative of zero at zero."""
    return _unless(x <= 0, jnp.sqrt, x)


def _negligible(pivot: Array, variance: Array) -> Array:
    """Whether a pivot is within rounding error, which earlier small pivots amplify, of zero."""
    return pivot <= precision(pivot.dtype, PIVOT_DIGITS) * jnp.abs(variance)


def _column(rest: Array, P: Array, j: int | Array) -> Array:
    """Column j of the factor, from the `rest` of P's that the earlier columns leave.

    XLA computes a quotient once, but a product with `rsqrt` anew for each use, rounded differently.
    Derivatives at a tiny pivot cancel only if every use sees the same column.
    """
    pivot = jnp.where(_negligible(rest[j], P[j, j]), np.inf, rest[j])
    return jnp.where(np.arange(len(P)) >= j, rest / jnp.sqrt(pivot), 0)


def _unrolled(P: Array, k: int) -> Array:
    columns: list[Array] = []
    for j in range(k):
        rest = P[:, j]
        for column in columns:
            rest = rest - column * column[j]
        columns.append(_column(rest, P, j))
    return jnp.stack(columns, axis=1)


def _looped(P: Array, k: int) -> Array:
    def eliminate(rest: Array, j: Array) -> tuple[Array, Array]:
        column = _column(rest[:, j], P, j)
        return rest - column[:, None] * column, column

    return lax.scan(eliminate, P, jnp.arange(k, dtype=np.uint32))[1].T


def _lapack(P: Array, k: int) -> Array:
    L = lax.linalg.cholesky(P, symmetrize_input=False)[:, :k]
    pivots = diagonal(L) ** 2
    refused = jnp.any(jnp.isnan(pivots) | _negligible(pivots, diagonal(P)[:k]))
    return fallback(refused, lambda: _looped(P, k), L)


@partial(jax.custom_jvp, nondiff_argnums=(2,))
def _cholesky(P: Array, floor: Array | None, k: int) -> Array:
    return _unrolled(P, k) if k <= UNROLL_LIMIT else _lapack(P, k)


@_cholesky.defjvp
@with_own_settings
def _cholesky_jvp(k: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    # With L1 the top k rows and W its inverse, P[:, :k] = L L1' and dL1 = L1 Phi(W dP W'), where
    # Phi keeps the lower triangle and halves the diagonal. So dL = dP[:, :k] W' - L Phi'.
    P, floor = primals
    L = cholesky(P, k, floor)
    W = whitener(L[:k] if floor is None else jnp.where(diagonal(L) > floor, L[:k], 0))
    half_whitened = tangents[0][:, :k] @ W.T
    Phi = (W @ half_whitened[:k]) * (np.tri(k) - np.eye(k) / 2).astype(L.dtype)
    return L, jnp.where(np.tri(len(L), k, dtype=bool), half_whitened - L @ Phi.T, 0)


def cholesky(P: Array, columns: int | None = None, floor: Array | None = None) -> Array:
    """The lower factor L with L L' = P, or its leading columns.

    A column that is zero has no derivative. Nor has one whose diagonal entry is within `floor`.
    """
    k = len(P) if columns is None else columns
    factor = lambda P, floor: _cholesky(P, floor, k)  # noqa: E731
    # LAPACK's answer may be NaN and unused, which only the custom rule survives. Fusing shields it.
    return (factor if k <= UNROLL_LIMIT else fuse(factor))(P, floor)


@jax.custom_jvp
def whitener(L: Array) -> Array:
    """The inverse W of a Cholesky factor. If P is singular, W' W is a generalised inverse of it."""
    n, pivots = len(L), diagonal(L)
    identity = np.eye(n, dtype=L.dtype)
    if n > UNROLL_LIMIT:
        regular = L + jnp.diag(pivots == 0)
        W = lax.linalg.triangular_solve(regular, identity, left_side=True, lower=True)
        return jnp.where(pivots[:, None] == 0, 0, W)
    scales = _unless(pivots == 0, jnp.reciprocal, pivots)
    rest, rows = jnp.asarray(identity), []
    for j in range(n):
        rows.append(rest[j] * scales[j])
        rest = rest - L[:, j, None] * rows[-1]
    return jnp.stack(rows)


@whitener.defjvp
@with_own_settings
def _whitener_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    W = whitener(primals[0])
    return W, -W @ tangents[0] @ W


def log_det(L: Array) -> Array:
    """log |L L'|, over the directions that have variance."""
    pivots = diagonal(L)
    return 2 * jnp.log(jnp.where(pivots == 0, 1, pivots)).sum()


def checked(P: Array) -> Array:
    """P if it is finite, symmetric and positive semi-definite up to rounding, and NaN if not."""
    share, value = precision(P.dtype, HALF_THE_DIGITS), lax.stop_gradient(P)
    # Without a margin, a tiny pivot of a singular P would magnify the rounding in those after it.
    value = jnp.where(np.eye(len(P), dtype=bool), (1 + share / 2) * value, value)
    # The loop compiles several times faster than unrolled code, and most checks run only once.
    L = (_looped if len(P) <= UNROLL_LIMIT else _lapack)(value, len(P))
    sd = jnp.sqrt(diagonal(value))
    allowed = share * sd[:, None] * sd
    return jnp.where(jnp.all(jnp.abs(value - L @ L.T) <= allowed), symmetrize(P), jnp.nan)


def as_variances(cov: Array, size: int, check: bool = True) -> Array:
    """The diagonal of `as_matrix`. Only a scalar or a diagonal is checked."""
    if cov.ndim == 2:
        return diagonal(cov)
    variances = jnp.where((cov >= 0) & (cov < np.inf), cov, jnp.nan) if check else cov
    return jnp.broadcast_to(variances, size)


def as_matrix(cov: Array, size: int, check: bool = True) -> Array:
    """A covariance from a scalar, a diagonal or a matrix. `check` turns an invalid one into NaN."""
    if cov.ndim == 2:
        return checked(cov) if check else cov
    return jnp.where(np.eye(size, dtype=bool), as_variances(cov, size, check), 0)


def product(*matrices: Array) -> Array:
    """A @ B @ ..., written out for small matrices, since a batch of those is slow as products."""

    def times(A: Array, B: Array) -> Array:
        if len(B) > _WRITTEN_OUT_LIMIT:
            return A @ B
        return (A[:, :, None] * B).sum(1)

    return functools.reduce(times, matrices)
