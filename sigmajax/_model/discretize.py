"""From a stochastic differential equation to the f and Q of a `StateSpace`."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import as_matrix, symmetrize
from sigmajax._model.checks import (
    as_array,
    call,
    check_count,
    covariance_shaped,
    float_type,
    vector_valued,
)
from sigmajax._model.state_space import Function

# Five Gauss-Legendre nodes on [-1, 1] integrate the square of a quartic exactly.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(5)


def _repeat(step: Callable[[Array], Array], x: Array, times: int) -> Array:
    return step(x) if times == 1 else lax.scan(lambda x, _: (step(x), None), x, length=times)[0]


def _runge_kutta(rate: Callable[[Array], Array], x: Array, h: Array) -> Array:
    k1 = rate(x)
    k2 = rate(x + h / 2 * k1)
    k3 = rate(x + h / 2 * k2)
    k4 = rate(x + h * k3)
    return x + h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)


def _noise(J: Array, D: Array, h: Array, substeps: int) -> Array:
    """The integral of exp(J s) D exp(J s)' over the step, as a sum of semi-definite terms."""

    def flow(s: Array) -> Array:
        return _runge_kutta(lambda X: J @ X, jnp.eye(len(J), dtype=J.dtype), s)

    flows = jax.vmap(flow)(h * ((_NODES + 1) / 2).astype(J.dtype))
    added = h * jnp.einsum("k,kij,klj->il", (_WEIGHTS / 2).astype(J.dtype), flows @ D, flows)
    F = flow(h)
    return symmetrize(_repeat(lambda Q: F @ Q @ F.T + added, jnp.zeros_like(added), substeps))


def _state_size(drift: Function, u: Any) -> int:
    """The smallest size of state that the drift maps to one of the same size."""
    for n in range(1, 129):
        try:
            if jax.eval_shape(lambda x: jnp.asarray(drift(x, u)), jnp.zeros(n)).size == n:
                return n
        except (TypeError, ValueError, IndexError):
            continue
    call("drift", "(x, u)", drift, jnp.zeros(1), u)
    raise ValueError("drift must return one rate for each state, but does so for no size of x.")


def discretize(
    drift: Function, diffusion: Any, dt: Any, *, substeps: int = 1, reference: Any = None
) -> tuple[Function, Callable[..., Array]]:
    """The `f` and `Q` of dx = drift(x, u) dt + dW, where Cov[dW] = diffusion dt.

    f takes `substeps` steps of classical Runge-Kutta, with u held constant. Q is the noise that a
    linear system would gather over the step, so noise in a velocity reaches the position. Since Q
    cannot depend on the state, the drift is linearised for it at one state, `reference`.

    Args:
        drift: Maps x (n,) and u to dx/dt (n,).
        diffusion: The noise's spectral density: a scalar, a diagonal (n,), a matrix (n, n) or a
            function of u that returns one of these.
        dt: The length of a step, or a function of u that returns it. It may be 0.
        substeps: The error of both f and Q falls as its fourth power.
        reference: A typical state (n,), by default the origin.

    Returns:
        f(x, u) of shape (n,), and Q(u) of shape (n, n).

    >>> f, Q = sj.discretize(lambda x, u: jnp.array([x[1], 0.0]), [0.0, 3.0], dt=1.0)
    >>> print(f(jnp.array([0.0, 2.0]), None), Q(None).round(9).tolist())
    [2. 2.] [[1.0, 1.5], [1.5, 3.0]]
    """
    check_count("substeps", substeps)

    def substep(u: Any, dtype: Any) -> Array:
        length = jnp.asarray(call("dt", "(u)", dt, u) if callable(dt) else dt, dtype)
        if length.size != 1:
            raise ValueError(f"dt must be a scalar or a function of u, got shape {length.shape}.")
        return length.reshape(()) / substeps

    def rate(x: Array, u: Any) -> Array:
        return vector_valued("drift", drift, x.dtype, len(x))(x, u)

    def f(x: Array, u: Any = None) -> Array:
        x = jnp.atleast_1d(jnp.asarray(x, float_type(x)))
        h = substep(u, x.dtype)
        return _repeat(lambda x: _runge_kutta(lambda x: rate(x, u), x, h), x, substeps)

    def Q(u: Any = None) -> Array:
        density = call("diffusion", "(u)", diffusion, u) if callable(diffusion) else diffusion
        density = as_array("diffusion", density)
        if reference is None:
            x = np.zeros(len(density) if density.ndim else _state_size(drift, u))
        else:
            x = as_array("reference", reference)
        point = jnp.atleast_1d(jnp.asarray(x, float_type(density)))
        D = as_matrix(covariance_shaped("diffusion", density, len(point), point.dtype), len(point))
        return _noise(jax.jacfwd(rate)(point, u), D, substep(u, point.dtype), substeps)

    return f, Q
