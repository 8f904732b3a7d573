"""How a path that is drawn from the smoother's posterior departs from the smoothed means.

Each state is drawn given the next. A covariance has too few digits for that once a variance dies
out, so the affine model is filtered again in square roots. Every quantity is a row of coefficients
on independent unit noises, and conditioning on one is a step of Gram and Schmidt. With x = L z,
the way back from z_k to z_{k-1} is then part of a rotation, which cannot magnify an error.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._engines.links import Link
from sigmajax._linalg import cholesky, root_or_zero
from sigmajax._system.series import Datum, Series
from sigmajax._xla import choose

_ROUNDINGS = 16
"""Units in the last place of a row's length, below which what is left of it is only rounding."""


class Chain(NamedTuple):
    """For each row k, x_k = mean + L z_k and z_{k-1} = back z_k + fresh e, for unit noise e."""

    L: Array
    back: Array
    fresh: Array


def _condition(rows: Array, unknown: Array) -> tuple[Array, Array]:
    """Take in the leading rows in turn, leaving the share `unknown` of each one's variance.

    Returns the rows after that, and their coefficients on each of those that were taken in.
    """
    eps = jnp.finfo(rows.dtype).eps
    negligible = (_ROUNDINGS * eps) ** 2 * (rows[: len(unknown)] ** 2).sum(1)

    def take_in(rows: Array, entry: Any) -> tuple[Array, Array]:
        j, unknown, negligible = entry
        variance = rows[j] @ rows[j]
        direction = rows[j] * lax.rsqrt(jnp.where(variance > negligible, variance, np.inf))
        coefficients = rows @ direction
        known = jnp.outer(coefficients, direction)
        return rows - known + root_or_zero(unknown) * known, coefficients

    order = np.arange(len(unknown), dtype=np.uint32)
    rows, coefficients = lax.scan(take_in, rows, (order, unknown, negligible))
    return rows, coefficients.T


def chain(series: Series, P0: Array, links: Link) -> Chain:
    """The chain of one series."""
    d, n = links.H.shape[1:]
    same, zero = jnp.eye(n, dtype=P0.dtype), jnp.zeros_like(P0)

    def step(L: Array, datum: Datum, link: Link) -> tuple[Array, Chain]:
        x = jnp.hstack([link.A @ L, cholesky(link.Q)])
        y = jnp.hstack([link.H @ x, cholesky(link.evidence.R)])
        rows = jnp.vstack([y, jnp.pad(x, ((0, 0), (0, d))), jnp.eye(n, 2 * n + d, dtype=L.dtype)])
        rows, coefficients = _condition(rows, jnp.pad(link.evidence.unknown, (0, n)))

        rest, on_x = rows[d + n :], coefficients[d:, d:]
        moved = Chain(jnp.tril(on_x[:n]), on_x[n:], cholesky(rest @ rest.T))
        result = choose(datum.active, moved, Chain(L, same, zero))
        return result.L, result

    return series.scan(step, cholesky(P0), links)[1]


def deviations(series: Series, chain: Chain, noise: Array) -> Array:
    """(T, samples, n), from unit `noise` with one row more than that."""

    def step(z: Array, _: Datum, row: Chain, e: Array) -> tuple[Array, Array]:
        return z @ row.back.T + e @ row.fresh.T, z @ row.L.T

    return series.scan(step, noise[series.rows()], chain, noise[:-1], reverse=True)[1]
