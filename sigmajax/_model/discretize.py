"""From a stochastic differential equation to the f and Q of a `StateSpace`."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jax import Array

from sigmajax._model.checks import refuse_nonadditive
from sigmajax._model.equation import Equation
from sigmajax._model.state_space import Function
from sigmajax._model.stepping import fault_of
from sigmajax._options import check_count
from sigmajax._xla import is_traced
from sigmajax.noise._gaussian import AtMean, StateDependent


class _PathNoise(StateDependent):
    """Called as `Q(u)`, it is the noise of the equation linearised at the origin."""

    at_reference: Callable[..., Array]

    def __call__(self, u: Any = None) -> Array:
        return self.at_reference(u)


class _NoiseFromMean(_PathNoise, AtMean):
    """The noise along the one path from the mean."""


def discretize(
    drift: Function,
    diffusion: Any,
    dt: Any,
    *,
    substeps: int = 1,
    reference: Any = None,
    max_step: Any = None,
    interpolate: Callable[[Any, Array], Any] | None = None,
    before: Function | None = None,
) -> tuple[Function, Callable[..., Array]]:
    """The `f` and `Q` of dx = drift(x, u) dt + dW, where Cov[dW] = diffusion dt.

    f follows the noise-free path by classical Runge-Kutta. Q is the noise gathered along that path,
    by dQ/dt = J Q + Q J' + diffusion with J the drift's Jacobian, so it depends on the state.
    A drift that is affine in x is solved exactly, with inputs that are held or linear across the
    step. It then needs neither `substeps` nor `max_step`.

    Args:
        drift: Maps x (n,) and u to dx/dt (n,).
        diffusion: The noise's spectral density: a scalar, a diagonal (n,), a matrix (n, n), a
            function of u that returns one of these, or a `noise.gaussian`.
        dt: The length of a row's step, or a function of u that returns it. It may be 0.
        substeps: The error of both f and Q falls as its fourth power.
        reference: A state (n,) at which to take J for every row, or "mean" to follow the path from
            the filtered mean alone. Both are cheaper than a path from every sigma point.
        max_step: Cut each `dt` into as many substeps as keeps them this short, up to 100,000.
        interpolate: Maps u and s, from 0 to 1 across the step, to the u that `drift` and
            `diffusion` see. Without it u is held.
        before: Maps x and u to the state from which the row's step starts, with a dose added or a
            counter set to zero. Both f and Q see it.

    Returns:
        f(x, u) of shape (n,), and Q for a `StateSpace`. Called as `Q(u)`, it gives the matrix
        (n, n) with J taken at `reference`, or else at the origin.

    >>> f, Q = sj.discretize(lambda x, u: jnp.array([x[1], 0.0]), [0.0, 3.0], dt=1.0)
    >>> print(f(jnp.array([0.0, 2.0]), None), Q(None).round(9).tolist())
    [2. 2.] [[1.0, 1.5], [1.5, 3.0]]
    """
    check_count("substeps", substeps)
    if not (max_step is None or is_traced(max_step) or (np.ndim(max_step) == 0 and max_step > 0)):
        raise ValueError(f"max_step must be a positive number, got {max_step!r}.")
    if not callable(dt) and np.ndim(dt) == 0 and (fault := fault_of(dt, max_step)):
        raise ValueError(f"{fault}.")
    refuse_nonadditive("diffusion", diffusion)
    noise = _PathNoise
    if isinstance(reference, str):
        if reference != "mean":
            raise ValueError(f'reference must be a state, "mean" or None, got {reference!r}.')
        noise, reference = _NoiseFromMean, None
    equation = Equation(drift, diffusion, dt, substeps, reference, max_step, interpolate, before)
    if reference is not None and not isinstance(diffusion, StateDependent):
        return equation.f, equation.at_reference
    return equation.f, noise(equation.along_path, equation.at_reference)
