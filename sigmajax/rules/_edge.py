"""Derivatives of the moments at a singular covariance.

Where P has a direction without variance, the points move as the square root of a change to that
variance, so the Cholesky factor has no derivative although the moments do. The factor's derivative
accounts for dP less a remainder dE = dP - dL L' - L dL'. That remainder spreads each point that
lies along such a direction, and a second-order expansion of g about the point gives its effect.
The same serves where a variance has died out to so little that rounding hides it from g.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import EdgeTerms
from sigmajax._linalg import precision
from sigmajax._xla import as_constant, lean, sealed, when_any, with_own_settings
from sigmajax.rules._axes import on_axes
from sigmajax.rules._integrand import Integrand, Leading

_Terms = tuple[Array, Array, Array]

_FLAT_DIGITS = 2 / 3
"""A share of the digits, for a spread over the state's size. The points' offsets then keep a third
of theirs, and the factor's derivative magnifies the loss."""

_DIED_OUT = 1e-7
"""A share of a state's first spread. More may be left of a wide prior by data that are precise."""


def flat_below(g: Integrand, m: Array) -> Array:
    """For each state, the spread within which it counts as having none."""
    share, start = precision(m.dtype, _FLAT_DIGITS), 0 if g.initial_sds is None else g.initial_sds
    return lax.stop_gradient(share * jnp.abs(m) + min(share, _DIED_OUT) * start)


def _or_zero(derivative: Array) -> Array:
    """An infinite derivative, as of |x|^1.5 at 0, must not spoil directions in which dE is zero."""
    return jnp.where(jnp.isfinite(derivative), derivative, 0)


def _slope_and_its_jacobian(g: Any, x: Array, axis: Array) -> tuple[Array, Array]:
    """The derivative (d,) of g along an axis, and the Jacobian (d, k) of that."""

    def slope_twice(x: Array) -> tuple[Array, Array]:
        return (jax.jvp(g, (x,), (axis,))[1],) * 2

    try:
        second, first = jax.jacfwd(slope_twice, has_aux=True)(x)
    except NotImplementedError:  # JAX lacks the second derivative of some function.
        first = slope_twice(x)[0]
        second = jnp.zeros((len(first), len(x)), first.dtype)
    return _or_zero(first), _or_zero(second)


def _shares(xi: np.ndarray, flat: Array) -> Array:
    """For each point, the share of dE by which it is spread."""
    return flat.astype(xi.dtype) @ xi**2 / jnp.maximum(flat.sum(), 1).astype(xi.dtype)


def remainder_factors(
    g: Any, X: Array, xi: np.ndarray, wc: np.ndarray, flat: Array
) -> tuple[Array, Array]:
    """`remainder_terms` as factors, k for each point, whose covariance is dE times a weight.

    Returns their loadings, which are the Jacobians at the points, and those weights.
    """
    weights = wc * _shares(xi, flat)
    if on_axes(xi):  # The points that are spread all lie at the mean.
        X, weights = X.mean(1, keepdims=True), weights.sum(keepdims=True)

    def jacobians() -> Array:
        J = jax.vmap(jax.jacfwd(g), 1, 1)(X)
        return _or_zero(J.reshape(len(J), -1))

    return as_constant(lambda: when_any(flat.any(), jacobians)), weights


def remainder_terms(
    g: Any, X: Array, xi: Any, wc: Any, flat: Array, dE: Array, d: int | None = None
) -> _Terms:
    """What dE (n, k) adds to the values of g at the points X, to Cov[y] and to Cov[x, y].

    y is the first d results of g, or all of them.
    """
    k, shares = len(X), _shares(xi, flat)

    # Checkpointed loops over single points and axes keep this rare path quick to compile.
    def at_point(point: tuple[Array, Array, Array]) -> _Terms:
        x, weight, share = point

        def along(axis: tuple[Array, Array]) -> tuple[Array, Array]:
            first, second = sealed(partial(_slope_and_its_jacobian, g), x, axis[0])
            return first, second @ axis[1]

        Jt, curvature = lax.map(lean(along), (jnp.eye(k, dtype=X.dtype), dE[:k]))
        cross = weight * share * dE @ Jt[:, :d]
        return share * curvature.sum(0) / 2, Jt[:, :d].T @ cross[:k], cross

    shift, cov, cross = lax.map(lean(at_point), (X.T, wc, shares))
    return shift.T, cov.sum(0), cross.sum(0)


def edge_terms(
    g: Leading,
    closure: list[Array],
    X: Array,
    xi: np.ndarray,
    wc: np.ndarray,
    L: Array,
    P: Array,
    flat: Array,
    d: int,
) -> EdgeTerms:
    """Zeros whose derivatives are `remainder_terms`.

    P is the first k columns of the covariance, and `flat` the columns of L without a derivative.
    """
    shapes = (g.traced.result().size, len(wc)), (d, d), (g.n, d)

    @jax.custom_jvp
    def zeros(closure: list[Array], X: Array, L: Array, P: Array, flat: Array) -> Any:
        # `vmap` must batch these wherever it batches their derivatives, so they read every input.
        numbers = [x for x in (*closure, X) if not jnp.issubdtype(x.dtype, jax.dtypes.prng_key)]
        zero = sum(x.ravel()[:0].real.astype(X.dtype).sum() for x in numbers)
        return tuple(jnp.broadcast_to(zero, shape) for shape in shapes)

    @zeros.defjvp
    @with_own_settings
    def derivative(primals: Any, tangents: Any) -> Any:
        closure, X, L, _, flat = primals

        def terms(dL: Array, dP: Array) -> _Terms:
            dE = dP - dL @ L[: g.k].T - L @ dL[: g.k].T
            return remainder_terms(partial(g, closure), X, xi, wc, flat, dE, d)

        return zeros(*primals), when_any(flat.any(), terms, *tangents[2:4])

    return EdgeTerms(*zeros(closure, X, L, P, flat))
