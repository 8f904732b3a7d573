"""The exact solution of dx = (A x + b) dt + dW over a step, for any stiffness and any length.

Taylor's series solves a step that is short for A, and that step is doubled until it is the whole.
Van Loan's block exponential would hold exp(-A dt), which overflows.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import diagonal, symmetrize
from sigmajax._xla import lean, vary_together

_SHORT, _ORDER = 1 / 16, 8
"""A norm of A h, and the order at which the series is then exact in float64."""

_DOUBLINGS, _MOST_ROUNDS = 6, 16
"""Doublings in a round, and the rounds that bring a norm of 5e27 down to `_SHORT`. Reverse mode
needs such a bound, and rounds make it cheap to skip those that are not needed."""

# Five Gauss-Legendre nodes on [-1, 1] integrate the square of a quartic exactly.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def taylor_terms(A: Array, h: Array, order: int) -> Array:
    """(order + 1, n, n), the terms (A h)^k / k! of exp(A h)."""

    def step(term: Array, k: Any) -> tuple[Array, Array]:
        return h / k * A @ term, term

    identity = vary_together((A, h, jnp.eye(len(A), dtype=A.dtype)))[2]
    return lax.scan(step, identity, np.arange(1, order + 2, dtype=A.dtype))[1]


def _combined(weights: np.ndarray, terms: Array) -> Array:
    return jnp.tensordot(weights.astype(terms.dtype), terms, 1)


def gathered_noise(terms: Array, D: Array, h: Array) -> Array:
    """The integral of exp(A s) D exp(A s)' over a short step, as a sum of semi-definite terms."""
    flows = _combined(((_NODES[:, None] + 1) / 2) ** np.arange(len(terms)), terms)
    return h * _combined(_WEIGHTS / 2, flows @ D @ flows.mT)


def _squared(F: Array, excess: Array) -> tuple[Array, Array]:
    """F F, and its diagonal less 1. That is carried apart, since a slow rate is lost beside 1."""
    on_diagonal, square = np.eye(len(F), dtype=bool), F @ F
    excess = excess * (2 + excess) + jnp.where(on_diagonal, 0, F * F.T).sum(1)
    return jnp.where(on_diagonal & (jnp.abs(excess) < 0.5), 1 + excess, square), excess


def _by_doubling(
    A: Array, dt: Array, short: Callable[[Array, Array], Any], double: Callable[[Array, Any], Any]
) -> tuple[Array, Any]:
    """exp(A dt), and what is `short(terms, h)` for a short step and `double(F, it)` for two."""
    norm = lax.stop_gradient(jnp.abs(A).sum(1).max() * dt)
    rounds = jnp.maximum(jnp.ceil(jnp.log2(norm / _SHORT) / _DOUBLINGS), 1)
    shrinking = np.cumprod(np.full(_MOST_ROUNDS, 0.5**_DOUBLINGS)).astype(A.dtype)
    h = dt * jnp.where(rounds == np.arange(1, _MOST_ROUNDS + 1), shrinking, 0).sum()
    terms = taylor_terms(A, jnp.where(rounds <= _MOST_ROUNDS, h, jnp.nan), _ORDER)

    def once(state: Any, _: None) -> tuple[Any, None]:
        F, excess, carried = state
        return (*_squared(F, excess), double(F, carried)), None

    def one_round(state: Any, needed: Any) -> tuple[Any, None]:
        doubled = lean(lambda state: lax.scan(once, state, length=_DOUBLINGS)[0])
        return lax.cond(needed, doubled, lambda state: state, state), None

    start = vary_together((terms.sum(0), diagonal(terms[1:].sum(0)), short(terms, h)))
    F, _, carried = lax.scan(one_round, start, np.arange(_MOST_ROUNDS) < rounds)[0]
    return F, carried


@jax.jit
def exact_response(A: Array, dt: Array) -> tuple[Array, Array, Array]:
    """The matrices that take the state, b, and the change of b across the step, to its end."""

    def short(terms: Array, h: Array) -> tuple[Array, Array]:
        k = np.arange(1, len(terms) + 1)
        return h * _combined(1 / k, terms), h * _combined(1 / (k * (k + 1)), terms)

    def double(F: Array, both: tuple[Array, Array]) -> tuple[Array, Array]:
        held, ramp = both
        return F @ held + held, (F @ ramp + ramp + held) / 2

    F, (held, ramp) = _by_doubling(A, dt, short, double)
    return F, held, ramp


@jax.jit
def exact_noise(A: Array, D: Array, dt: Array) -> Array:
    """The covariance that the noise has at the end of the step."""

    def short(terms: Array, h: Array) -> Array:
        return gathered_noise(terms, D, h)

    return symmetrize(_by_doubling(A, dt, short, lambda F, Q: F @ Q @ F.T + Q)[1])
