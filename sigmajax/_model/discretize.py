"""From a stochastic differential equation to the f and Q of a `StateSpace`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import as_matrix, checked, symmetrize
from sigmajax._model.checks import (
    as_array,
    call,
    check_count,
    covariance_shaped,
    float_type,
    vector_valued,
)
from sigmajax._model.runge_kutta import linear_noise, path_noise, runge_kutta
from sigmajax._model.state_space import Function
from sigmajax._model.stepping import Steps, fault_of
from sigmajax._xla import depends_on, is_traced
from sigmajax.noise._base import Noise
from sigmajax.noise._gaussian import AtMean, StateDependent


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


@dataclass(frozen=True, eq=False)
class _Equation:
    """The arguments of `discretize`."""

    drift: Function
    diffusion: Any
    dt: Any
    substeps: int
    reference: Any
    max_step: Any
    interpolate: Callable[[Any, Array], Any] | None

    def steps(self, u: Any, dtype: Any) -> Steps:
        """The substeps of the row with the inputs u."""
        dt = jnp.asarray(call("dt", "(u)", self.dt, u) if callable(self.dt) else self.dt, dtype)
        if dt.size != 1:
            raise ValueError(f"dt must be a scalar or a function of u, got shape {dt.shape}.")
        return Steps.of(dt.reshape(()), self.substeps, self.max_step)

    def within(self, function: Callable[..., Array], u: Any, steps: Steps, i: Any) -> Any:
        """A function of (x, u, ...) as one of (x, s, ...), with s the share of substep i."""
        if self.interpolate is None:
            return lambda x, s, *more: function(x, u, *more)

        def at(x: Array, s: float, *more: Any) -> Array:
            share = (jnp.asarray(i, x.dtype) + s) / steps.count
            return function(x, call("interpolate", "(u, s)", self.interpolate, u, share), *more)

        return at

    def rate(self, x: Array, u: Any) -> Array:
        """The drift."""
        return vector_valued("drift", self.drift, x.dtype, len(x))(x, u)

    def jacobian(self, x: Array, u: Any) -> Array:
        """That of the drift, at `reference` if there is one."""
        if self.reference is not None:
            x = jnp.atleast_1d(jnp.asarray(as_array("reference", self.reference), x.dtype))
        return jax.jacfwd(self.rate)(x, u)

    def density(self, x: Array | None, u: Any) -> Any:
        """The diffusion, as the user gave it."""
        if isinstance(self.diffusion, StateDependent):
            return call("diffusion", "(x, u)", self.diffusion.cov, x, u)
        return (
            call("diffusion", "(u)", self.diffusion, u)
            if callable(self.diffusion)
            else self.diffusion
        )

    def D(self, x: Array, u: Any, spread: Array | None = None) -> Array:
        """The diffusion as a matrix. Given the `spread` about x, its mean to second order.

        One that depends on x is not checked here: a sigma point may lie where it is negative.
        """

        def at(x: Array) -> Array:
            D = covariance_shaped("diffusion", self.density(x, u), len(x), x.dtype)
            return as_matrix(D, len(x), check=not isinstance(self.diffusion, StateDependent))

        if spread is None or not (
            isinstance(self.diffusion, StateDependent) and depends_on(jax.jacfwd(at), x)
        ):
            return at(x)
        mean = at(x) + (jax.jacfwd(jax.jacfwd(at))(x) * spread).sum((2, 3)) / 2
        return jnp.where(jnp.isfinite(checked(mean)), mean, at(x))

    def f(self, x: Array, u: Any = None) -> Array:
        """The noise-free path's end."""
        x = jnp.atleast_1d(jnp.asarray(x, float_type(x)))
        steps = self.steps(u, x.dtype)
        return steps.repeat(
            lambda i, x: runge_kutta(self.within(self.rate, u, steps, i), x, steps.h)[0], x
        )

    def linearised(self, x: Array, u: Any) -> Array:
        """Q with J and D held at their values at x."""
        steps = self.steps(u, x.dtype)
        J, D = (self.within(part, u, steps, 0)(x, 0.0) for part in (self.jacobian, self.D))
        F, added = linear_noise(J, D, steps.h)
        return symmetrize(steps.repeat(lambda _, Q: F @ Q @ F.T + added, jnp.zeros_like(added)))

    def along_path(self, x: Array, u: Any) -> Array:
        """Q with J and D taken along the noise-free path from x."""
        if _is_zero(self.diffusion):
            return jnp.zeros((len(x), len(x)), x.dtype)
        steps = self.steps(u, x.dtype)

        def coefficients(both: Array) -> tuple[Array, ...]:
            parts = (self.within(part, u, steps, both[-1]) for part in (self.jacobian, self.D))
            return tuple(part(both[:-1], 0.0) for part in parts)

        if not depends_on(coefficients, jnp.append(x, 0)):  # They change with neither x nor time.
            return self.linearised(jnp.zeros_like(x), u)

        def step(i: Any, both: tuple[Array, Array]) -> tuple[Array, Array]:
            parts = (self.within(part, u, steps, i) for part in (self.rate, self.jacobian, self.D))
            return path_noise(*parts, *both, steps.h)  # type: ignore[call-arg]

        return symmetrize(steps.repeat(step, (x, jnp.zeros((len(x), len(x)), x.dtype)))[1])

    def at_reference(self, u: Any = None) -> Array:
        """Q from `reference`, or else from the origin."""
        if self.reference is not None:
            x = as_array("reference", self.reference)
        seen = u if self.interpolate is None else self.interpolate(u, jnp.zeros(()))
        like = (
            None
            if isinstance(self.diffusion, StateDependent)
            else as_array("diffusion", self.density(x=None, u=seen))
        )
        if self.reference is None:
            x = np.zeros(len(like) if np.ndim(like) else _state_size(self.drift, seen))  # type: ignore[arg-type]
        x = jnp.atleast_1d(jnp.asarray(x, float_type(like)))
        return (self.linearised if self.interpolate is None else self.along_path)(x, u)


def _is_zero(diffusion: Any) -> bool:
    leaves = jax.tree.leaves(diffusion)
    plain = not (callable(diffusion) or isinstance(diffusion, Noise) or any(map(is_traced, leaves)))
    return plain and diffusion is not None and not np.any(np.asarray(diffusion))


@dataclass(frozen=True, eq=False)
class _PathNoise(StateDependent):
    """Called as `Q(u)`, it is the noise of the equation linearised at the origin."""

    at_reference: Callable[..., Array]

    def __call__(self, u: Any = None) -> Array:
        return self.at_reference(u)


@dataclass(frozen=True, eq=False)
class _NoiseFromMean(_PathNoise, AtMean):
    """The same, along the one path from the mean."""


def discretize(
    drift: Function,
    diffusion: Any,
    dt: Any,
    *,
    substeps: int = 1,
    reference: Any = None,
    max_step: Any = None,
    interpolate: Callable[[Any, Array], Any] | None = None,
) -> tuple[Function, Callable[..., Array]]:
    """The `f` and `Q` of dx = drift(x, u) dt + dW, where Cov[dW] = diffusion dt.

    f follows the noise-free path by classical Runge-Kutta. Q is the noise gathered along that path,
    by dQ/dt = J Q + Q J' + diffusion with J the drift's Jacobian, so it depends on the state.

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
    noise = _PathNoise
    if isinstance(reference, str):
        if reference != "mean":
            raise ValueError(f'reference must be a state, "mean" or None, got {reference!r}.')
        noise, reference = _NoiseFromMean, None
    equation = _Equation(drift, diffusion, dt, substeps, reference, max_step, interpolate)
    if reference is not None and not isinstance(diffusion, StateDependent):
        return equation.f, equation.at_reference
    return equation.f, noise(equation.along_path, equation.at_reference)
