"""The distribution that a stable model settles into."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Dense
from sigmajax._linalg import HALF_THE_DIGITS, Gaussian, precision, symmetrize
from sigmajax._model.checks import as_array, float_type
from sigmajax._model.state_space import Function, StateSpace
from sigmajax._problem.data import as_inputs
from sigmajax._problem.model import CheckedModel
from sigmajax._problem.problem import DEFAULT_RULE
from sigmajax._xla import compiled, is_eager, shape_of, with_own_settings
from sigmajax.rules._taylor import taylor

_DOUBLINGS = 64
"""Of the number of terms. The powers of any stable F underflow to zero within so many."""

_NEWTON_STEPS, _HALVINGS = 60, 12
"""Enough for a guess that is many decades off."""


def _fixed_point(f: Callable[[Array], Array], guess: Array) -> Array:
    """Newton's method, which halves its step until that brings x nearer. NaN if it finds none."""
    identity = jnp.eye(len(guess), dtype=guess.dtype)
    tolerance = precision(guess.dtype, HALF_THE_DIGITS)
    shares = 0.5 ** np.arange(_HALVINGS, dtype=guess.dtype)

    def solve(gap: Callable[[Array], Array], x: Array) -> Array:
        def improve(x: Array, _: None) -> tuple[Array, Array]:
            inverse = jnp.linalg.inv(jax.jacfwd(gap)(x))
            step = -inverse @ gap(x)
            left = jax.vmap(lambda share: jnp.abs(inverse @ gap(x + share * step)).max())(shares)
            return x + jnp.asarray(shares)[jnp.argmax(left <= jnp.abs(step).max())] * step, step

        x, steps = lax.scan(improve, x, length=_NEWTON_STEPS)
        size = jnp.maximum(jnp.abs(x), jnp.abs(steps[0])).max()
        return jnp.where(jnp.abs(steps[-1]).max() <= tolerance * size, x, jnp.nan)

    def solve_tangent(linear: Callable[[Array], Array], b: Array) -> Array:
        return jnp.linalg.solve(jax.vmap(linear, out_axes=1)(identity), b)

    return lax.custom_root(lambda x: f(x) - x, guess, solve, solve_tangent)


@compiled
def _stationary(model: CheckedModel, u: Any) -> tuple[Gaussian, Array]:
    system = model.system(None, DEFAULT_RULE)
    transition = system.transition.at(u)
    mean = _fixed_point(transition.f, system.prior.mean)

    def double(both: tuple[Array, Array], _: None) -> tuple[tuple[Array, Array], None]:
        F, P = both  # Smith's method: from the sum of k terms F^i Q F^i' to that of 2k.
        return (F @ F, P + F @ P @ F.T), None

    F, known = jax.jacfwd(transition.f)(mean), Dense(mean, jnp.zeros_like(system.prior.cov))
    noise = transition.predict(taylor(), known).Q
    power, cov = lax.scan(double, (F, noise), length=_DOUBLINGS)[0]
    return Gaussian(mean, jnp.where((power == 0).all(), symmetrize(cov), jnp.nan)), F


@with_own_settings
def stationary(f: Function, Q: Any, guess: Any, u: Any = None) -> Gaussian:
    """The Gaussian that a stable model settles into, for use as `m0` and `P0`.

    An unstable model raises or, where its numbers are traced, gives NaN.

    Args:
        f: As in `StateSpace`.
        Q: As in `StateSpace`.
        guess: A state (n,) near the fixed point of f.
        u: One row of inputs, if the model reads any.

    Returns:
        A `Gaussian` at that fixed point. Its covariance solves P = F P F' + Q, with the Jacobian F
        of f, and Q, taken there.

    >>> mean, cov = sj.stationary(lambda x, u: 0.5 * x + 1, 3.0, guess=0.0)
    >>> print(mean, cov)
    [2.] [[4.]]
    """
    guess, u = as_array("guess", guess), as_inputs(u, "u", one_row=True)
    space = StateSpace(f, lambda x, u: x, Q, 0.0, guess, 0.0)
    model = CheckedModel.of(space, None, jax.tree.map(shape_of, u), float_type(guess))
    result, F = _stationary(model, u)
    if is_eager(result) and not np.isfinite(result.cov).all():
        if not np.isfinite(np.append(result.mean, F)).all():
            raise ValueError("f has no stable fixed point that could be found from guess.")
        radius = np.abs(np.linalg.eigvals(F)).max()
        if radius < 1:
            raise ValueError("Q must be a covariance at the fixed point of f.")
        raise ValueError(
            f"f is unstable at its fixed point {np.asarray(result.mean)}, where its Jacobian has "
            f"an eigenvalue of size {radius:.6g}, so there is no stationary distribution."
        )
    return result
