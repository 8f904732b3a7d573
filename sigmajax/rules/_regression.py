"""The matrix A of a rule's regression, g(x) = mean + A (x - m) + e, in every direction of x.

Sigma points give only A L, where L L' is the covariance of x. That leaves A open in a direction
without spread, and to rounding in a direction with little. There the tangent of g supplies it.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from sigmajax._beliefs import Moments
from sigmajax._linalg import diagonal, whitener
from sigmajax._xla import Traced, as_constant, when_any
from sigmajax.rules._edge import flat_below
from sigmajax.rules._integrand import Integrand

_ROUNDINGS = 64
"""Units in the last place by which a value of g, or a sum over the points, is taken to be off."""


def jacobian(g: Integrand, m: Array) -> Array:
    """The Jacobian at m, for the leading states that g reads. What is not finite counts as 0."""
    leading, closure = g.trace(m)
    return jnp.nan_to_num(leading.tangent(closure, m[: leading.k])[1], posinf=0, neginf=0)


def regression_matrix(y: Moments, m: Array, narrow: Array, tangent: Callable[[], Array]) -> Array:
    """A (d, k). `tangent()` is only evaluated if some column of the factor is flagged `narrow`.

    A is then the tangent plus the regression of what that leaves over. Where this is no more than
    rounding it is dropped, so a linear function gets its own matrix however narrow the spread is.
    """
    k = y.slope.shape[1]
    L = y.root[:k]
    W = whitener(L)

    def from_tangent() -> Array:
        J = tangent()
        excess = y.slope - J @ L
        size = jnp.abs(y.mean) + jnp.abs(J) @ jnp.abs(m[:k]) + jnp.abs(y.slope).sum(1)
        is_rounding = jnp.abs(excess) <= _ROUNDINGS * jnp.finfo(L.dtype).eps * size[:, None]
        # With a wide spread an excess may be zero by chance, and its derivative still counts.
        zero = jnp.where(narrow, 0, excess - lax.stop_gradient(excess))
        return J + jnp.where(is_rounding, zero, excess) @ W

    return jnp.where(narrow.any(), when_any(narrow.any(), from_tangent), y.slope @ W)


def without_columns(y: Moments, dropped: Array) -> Moments:
    """The regression with no spread along the `dropped` columns of the factor."""
    return y._replace(root=jnp.where(dropped, 0, y.root), slope=jnp.where(dropped, 0, y.slope))


def implied_matrix(g: Integrand, m: Array, y: Moments) -> Array:
    """The A (d, n) that the moments y of g imply, for a state whose mean is m.

    The tangent only concerns variance that counts as negligible, which changes the smoother in
    the seventh digit. So it needs no derivative, and g need not have a tangent at all.
    """
    A, k = y.A, (y.slope if y.A is None else y.A).shape[1]
    if A is None:
        try:
            tangent, closure = Traced.of(lambda: as_constant(lambda: jacobian(g, m)))
        except Exception:  # A callback, or a rule of the user's, may refuse in any way.
            A = y.slope @ whitener(y.root[:k])
        else:
            flat = diagonal(y.root) <= flat_below(g, m)[:k]
            A = regression_matrix(without_columns(y, flat), m, flat, lambda: tangent(closure))
    return jnp.pad(A, ((0, 0), (0, len(m) - k)))
