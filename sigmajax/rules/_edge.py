"""Derivatives of the moments at a singular covariance.

Where P has a direction without variance, the points move as the square root of a change to that
variance, so the Cholesky factor has no derivative although the moments do. The factor's derivative
accounts for dP less a remainder dE = dP - dL L' - L dL'. That remainder spreads each point that
lies along such a direction, and a second-order expansion of g about the point gives its effect.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import diagonal, when_any
from sigmajax.rules._base import Leading

_Terms = tuple[Array, Array, Array]


def remainder_terms(g: Any, X: Array, xi: Any, wc: Any, L: Array, dE: Array) -> _Terms:
    """What dE (n, k) adds to the values (d, N) at the points X, to Cov[y] and to Cov[x, y]."""
    k = len(X)
    flat = diagonal(L) == 0
    share = flat.astype(X.dtype) @ xi**2 / jnp.maximum(flat.sum(), 1).astype(X.dtype)

    def expansion(x: Array) -> tuple[Array, Array]:
        def second(e: Array, direction: Array) -> tuple[Array, Array]:
            return jax.jvp(lambda x: jax.jvp(g, (x,), (e,))[1], (x,), (direction,))

        columns, curvature = jax.vmap(second)(jnp.eye(k, dtype=X.dtype), dE[:k])
        return columns, curvature.sum(0) / 2

    Jt, shift = jax.vmap(expansion, 1, (2, 1))(X)  # (k, d, N) and (d, N)
    crosses = jnp.einsum("nk,kdi->ndi", dE, Jt * (wc * share))
    return shift * share, jnp.einsum("kci,kdi->cd", Jt, crosses[:k]), crosses.sum(2)


def edge_terms(
    g: Leading, closure: list[Array], X: Array, xi: np.ndarray, wc: np.ndarray, L: Array, P: Array
) -> _Terms:
    """Zeros whose derivatives are `remainder_terms`. P is the first k columns of the covariance."""
    d = g.traced.jaxpr.outvars[0].aval.shape[0]  # type: ignore[attr-defined]

    @jax.custom_jvp
    def zeros(closure: list[Array], X: Array, L: Array, P: Array) -> Any:
        shapes = (d, len(wc)), (d, d), (g.n, d)
        return tuple(jnp.zeros_like(X, shape=shape) for shape in shapes)

    @zeros.defjvp
    def derivative(primals: Any, tangents: Any) -> Any:
        def terms(closure: list[Array], X: Array, L: Array, dL: Array, dP: Array) -> _Terms:
            dE = dP - dL @ L[: g.k].T - L @ dL[: g.k].T
            return remainder_terms(partial(g, closure), X, xi, wc, L, dE)

        singular = jnp.any(diagonal(primals[2]) == 0)
        return zeros(*primals), when_any(singular, terms, *primals[:3], *tangents[2:])

    return zeros(closure, X, L, P)
