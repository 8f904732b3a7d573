"""The smoother's posterior as a chain, in which each state follows from the next by a rotation.

The affine model that the filter implies is filtered again, in square roots. Every quantity is then
a row of coefficients on independent unit noises, and each state is its mean plus L z. Conditioning
rotates those noises, and the way back from z_k to z_{k-1} is part of that rotation. It inverts no
covariance, subtracts none from another, and cannot magnify an error.
"""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._engines.links import Link
from sigmajax._linalg import Gaussian, any_root, cholesky, eliminate, wrap
from sigmajax._system.series import Datum, Series
from sigmajax._xla import choose


class State(NamedTuple):
    """The state mean + L z, for unit noise z."""

    mean: Array
    L: Array


class Chain(NamedTuple):
    """For each row k, z_{k-1} = shift + back z_k + fresh e, for unit noise e."""

    earlier: State
    later: State
    """The filter's x_{k-1} and x_k."""
    shift: Array
    back: Array
    fresh: Array
    excess: Array
    """A root of the variance that negative weights take from that of `fresh`. Mostly empty."""


def _triangle(signs: np.ndarray, constant: bool, rows: Array, count: int) -> tuple[Array, Any]:
    """A `Triangle`, whose rest is `fresh` and `excess`."""
    if constant and signs.min() > 0:
        L, fresh = any_root(rows, count)
        return L, (fresh, fresh[:, :0])
    L, _, rest = eliminate(rows, count, signs)
    return L, tuple(_columns(rest, signs * sign > 0) for sign in (1, -1))


def chain(
    series: Series, prior: Gaussian, links: Link, angles: tuple[int, ...], constant: bool
) -> tuple[State, Chain]:
    """The last state and the chain. If it is `constant` it has no derivatives, and is faster."""
    n = len(prior.mean)
    if constant:
        prior, links = lax.stop_gradient((prior, links))

    def step(earlier: State, datum: Datum, link: Link) -> tuple[State, Chain]:
        evidence = link.evidence
        (Q, of_Q), (R, of_R) = link.Q.noises(), evidence.noises()
        signs = np.concatenate([np.ones(n), of_R, of_Q])
        x = jnp.hstack([link.A @ earlier.L, jnp.zeros((n, len(of_R)), Q.dtype), Q])
        y = evidence.H @ x + jnp.pad(R, ((0, 0), (n, len(of_Q))))
        others = jnp.vstack([x, np.eye(n, len(signs), dtype=x.dtype)])

        # The means are found anew too, since the filter's may have lost digits to a wide prior.
        offset = link.A @ wrap(earlier.mean - link.filtered.mean, angles)
        moves, L, (fresh, excess) = evidence.condition(
            y, others, signs, evidence.H @ offset, partial(_triangle, signs, constant)
        )
        later = State(wrap(link.predicted.mean + (offset + moves[:n]), angles), L[:n])
        moved = Chain(earlier, later, moves[n:], L[n:], fresh, excess)
        nothing = map(jnp.zeros_like, (fresh, excess))
        same = Chain(earlier, earlier, jnp.zeros(n, x.dtype), jnp.eye(n, dtype=x.dtype), *nothing)
        result = choose(datum.active, moved, same)
        return result.later, result

    return series.scan(step, State(prior.mean, cholesky(prior.cov)), links)


def _columns(M: Array, chosen: np.ndarray) -> Array:
    return jnp.hstack([M[:, :0], *(M[:, j, None] for j in np.flatnonzero(chosen))])


def deviations(series: Series, chain: Chain, noise: Array) -> Array:
    """How drawn paths (T, samples, n) depart from their means. `noise` has one row more."""

    def step(z: Array, _: Datum, row: Chain, e: Array) -> tuple[Any, Array]:
        fresh = eliminate(row.fresh, len(row.fresh)).L
        if row.excess.size:
            fresh = cholesky(fresh @ fresh.T - row.excess @ row.excess.T)
        return z @ row.back.T + e @ fresh.T, z @ row.later.L.T

    return series.scan(step, noise[series.rows()], chain, noise[:-1], reverse=True)[1]
