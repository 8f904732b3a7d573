"""A stochastic differential equation over one row: its path, and the noise that it gathers."""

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
    covariance_shaped,
    float_type,
    vector_valued,
)
from sigmajax._model.linear_flow import exact_noise, exact_response, gathered_noise, taylor_terms
from sigmajax._model.runge_kutta import path_noise, runge_kutta
from sigmajax._model.state_space import Function
from sigmajax._model.stepping import Steps, announced, whole_step
from sigmajax._xla import (
    depends_on,
    is_affine,
    is_traced,
    level_at_origin,
    own_settings_throughout,
    with_own_settings,
)
from sigmajax.noise._base import Noise
from sigmajax.noise._gaussian import StateDependent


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
class Equation:
    """The arguments of `discretize`."""

    drift: Function
    diffusion: Any
    dt: Any
    substeps: int
    reference: Any
    max_step: Any
    interpolate: Callable[[Any, Array], Any] | None
    before: Function | None = None

    def start(self, x: Array, u: Any) -> Array:
        """The state from which the row's step starts."""
        if self.before is None:
            return x
        return vector_valued("before", self.before, x.dtype, len(x))(x, u)

    def length(self, u: Any, dtype: Any) -> Array:
        """The dt of the row with the inputs u."""
        dt = jnp.asarray(call("dt", "(u)", self.dt, u) if callable(self.dt) else self.dt, dtype)
        if dt.size != 1:
            raise ValueError(f"dt must be a scalar or a function of u, got shape {dt.shape}.")
        return dt.reshape(())

    def steps(self, u: Any, dtype: Any) -> Steps:
        """The substeps of that row."""
        return Steps.of(self.length(u, dtype), self.substeps, self.max_step)

    def inputs_at(self, u: Any, share: Array) -> Any:
        """The inputs that the equation sees when this share of the row has passed."""
        if self.interpolate is None:
            return u
        return call("interpolate", "(u, s)", self.interpolate, u, share)

    def within(self, function: Callable[..., Array], u: Any, steps: Steps, i: Any) -> Any:
        """A function of (x, u, ...) as one of (x, s, ...), with s the share of substep i."""
        if self.interpolate is None:
            return lambda x, s, *more: function(x, u, *more)

        def at(x: Array, s: float, *more: Any) -> Array:
            share = (jnp.asarray(i, x.dtype) + s) / steps.count
            return function(x, self.inputs_at(u, share), *more)

        return at

    def of_state_and_share(self, function: Function, u: Any) -> Callable[[Array], Array]:
        """A function of (x, u) as one of a single vector: x, and then the share of the row."""
        return lambda both: function(both[:-1], self.inputs_at(u, both[-1]))

    def is_linear(self, x: Array, u: Any) -> bool:
        """Whether the drift is A x + b, with a constant A and a b that is linear across the row."""
        try:
            return is_affine(self.of_state_and_share(self.rate, u), jnp.append(x, 0))
        except TypeError:  # It may be plain NumPy, which serves an f that is called with numbers.
            return False

    def rate(self, x: Array, u: Any) -> Array:
        """The drift."""
        drift = vector_valued("drift", self.drift, x.dtype, len(x))
        return level_at_origin(drift)(x, u) if is_traced(x) else drift(x, u)

    def jacobian(self, x: Array, u: Any) -> Array:
        """The Jacobian of the drift, at `reference` if there is one."""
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

    @with_own_settings
    def f(self, x: Array, u: Any = None) -> Array:
        """The noise-free path's end."""
        x = self.start(announced(jnp.atleast_1d(jnp.asarray(x, float_type(x)))), u)
        if self.is_linear(x, u):
            return self.exact_path(x, u)
        steps = self.steps(u, x.dtype)
        return steps.repeat(
            lambda i, x: runge_kutta(self.within(self.rate, u, steps, i), x, steps.h)[0], x
        )

    def exact_path(self, x: Array, u: Any) -> Array:
        """The path's end for a linear equation."""
        origin, zero = jnp.zeros(x.shape, x.dtype), jnp.zeros((), x.dtype)
        b, change = jax.jvp(lambda s: self.rate(origin, self.inputs_at(u, s)), (zero,), (zero + 1,))
        # Unlike `jacfwd`, this keeps A apart from b, so it can be seen not to change with u.
        linear = jax.linearize(lambda x: self.rate(x, self.inputs_at(u, zero)), origin)[1]
        A = jax.vmap(linear, 1, 1)(jnp.eye(len(x), dtype=x.dtype))
        F, held, ramp = exact_response(A, whole_step(self.length(u, x.dtype)))
        return F @ x + held @ b + (0 if self.interpolate is None else ramp @ change)

    def linearised(self, x: Array, u: Any) -> Array:
        """Q with J and D held at their values at x."""
        first = self.inputs_at(u, jnp.zeros((), x.dtype))
        J, D = self.jacobian(x, first), self.D(x, first)
        if is_affine(lambda x: self.rate(x, first), x):
            return exact_noise(J, D, whole_step(self.length(u, x.dtype)))
        steps = self.steps(u, x.dtype)
        terms = taylor_terms(J, steps.h, order=4)  # These are Runge-Kutta's.
        F, added = terms.sum(0), gathered_noise(terms, D, steps.h)
        return symmetrize(steps.repeat(lambda _, Q: F @ Q @ F.T + added, jnp.zeros_like(added)))

    @with_own_settings
    def along_path(self, x: Array, u: Any) -> Array:
        """Q with J and D taken along the noise-free path from x."""
        if _is_zero(self.diffusion):
            return jnp.zeros((len(x), len(x)), x.dtype)

        def changes(part: Function) -> bool:
            return depends_on(self.of_state_and_share(part, u), jnp.append(x, 0))

        if not changes(self.D) and (self.is_linear(x, u) or not changes(self.jacobian)):
            return self.linearised(jnp.zeros(x.shape, x.dtype), u)
        steps = self.steps(u, x.dtype)

        def step(i: Any, both: tuple[Array, Array]) -> tuple[Array, Array]:
            parts = (self.within(part, u, steps, i) for part in (self.rate, self.jacobian, self.D))
            return path_noise(*parts, *both, steps.h)  # type: ignore[call-arg]

        first = self.start(x, u), jnp.zeros((len(x), len(x)), x.dtype)
        return symmetrize(steps.repeat(step, first)[1])

    @own_settings_throughout()
    def at_reference(self, u: Any = None) -> Array:
        """Q from `reference`, or else from the origin."""
        if self.reference is not None:
            x = as_array("reference", self.reference)
        seen = self.inputs_at(u, jnp.zeros(()))
        like = (
            None
            if isinstance(self.diffusion, StateDependent)
            else as_array("diffusion", self.density(x=None, u=seen))
        )
        if self.reference is None:
            x = np.zeros(len(like) if np.ndim(like) else _state_size(self.drift, seen))  # type: ignore[arg-type]
        x = jnp.atleast_1d(jnp.asarray(x, float_type(like)))
        if self.interpolate is not None:
            return self.along_path(x, u)
        return self.linearised(self.start(x, u) if self.reference is None else x, u)


def _is_zero(diffusion: Any) -> bool:
    leaves = jax.tree.leaves(diffusion)
    plain = not (callable(diffusion) or isinstance(diffusion, Noise) or any(map(is_traced, leaves)))
    return plain and diffusion is not None and not np.any(np.asarray(diffusion))
