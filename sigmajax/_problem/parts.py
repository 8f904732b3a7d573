"""Check the parts of a `StateSpace`, and choose the kind of object that each becomes."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import Gaussian
from sigmajax._model.checks import (
    as_array,
    call,
    covariance_shaped,
    vector_valued,
)
from sigmajax._model.state_space import StateSpace
from sigmajax._problem.readings import reading_rows
from sigmajax._system.covariance import Averaged, Constant, Covariance, OfInputs, OfState
from sigmajax._system.entrywise import EntryWise
from sigmajax._system.independent import Independent
from sigmajax._system.kalman import GaussianMeasurement
from sigmajax._system.measurement import Measurement
from sigmajax._system.system import System
from sigmajax._system.transitions import Additive, ThroughF, Transition
from sigmajax._xla import Closure, Traced, depends_on
from sigmajax.noise._base import Noise
from sigmajax.noise._continuous import OF_THE_SIGNAL
from sigmajax.noise._custom import Custom
from sigmajax.noise._density import Density
from sigmajax.noise._gaussian import AtMean, NonAdditive, StateDependent
from sigmajax.rules._integrand import FEW, Integrand

Hold: TypeAlias = Callable[..., Callable[..., Any]]
"""Maps a function and example arguments to a pytree that can be called in its place."""

_THIRD_ARGUMENT = "If its third argument is a noise, say so with Q=sj.noise.nonadditive(cov)."


def checked_system(space: StateSpace, u: Any, dtype: np.dtype, hold: Hold) -> System:
    """The model with arrays of known shape, and functions that return such, for inputs like u."""
    m0 = jnp.atleast_1d(jnp.asarray(as_array("m0", space.m0), dtype))
    if m0.ndim != 1 or m0.size == 0:
        raise ValueError(f"m0 must be a scalar or have shape (n,), got {m0.shape}.")
    parts = _Parts(space, m0, u, hold)
    transition, measurement = parts.transition(), parts.measurement()
    P0 = covariance_shaped("P0", space.P0, len(m0), dtype)
    diffuse = tuple(sorted(set(_indices("diffuse", space.diffuse, len(m0)))))
    if diffuse:
        ignored = np.isin(np.arange(len(m0)), diffuse)
        m0 = jnp.where(ignored, 0, m0)
        P0 = jnp.where(ignored[:, None] | ignored if P0.ndim == 2 else ignored, 0, P0)
    return System(transition, measurement, Gaussian(m0, P0), diffuse)


def kind_of_transition(Q: Any) -> type[Transition]:
    """The class that a user's Q asks for."""
    if isinstance(Q, Density):
        raise TypeError("Q must be Gaussian: of sj.noise, only `gaussian` and `nonadditive` fit.")
    return ThroughF if isinstance(Q, NonAdditive) else Additive


class _Parts(NamedTuple):
    """A model as the user wrote it, with examples of a state and of a row's inputs."""

    space: StateSpace
    x: Array
    u: Any
    hold: Hold

    def held(self, function: Callable[..., Any], *args: Any, moves_state: bool = False) -> Any:
        """A function of `args` and then u, as a pytree."""
        return self.hold(reading_rows(function), *args, self.u, moves_state=moves_state)

    def transition(self) -> Transition:
        space, x, n, kind = self.space, self.x, len(self.x), kind_of_transition(self.space.Q)
        if kind is ThroughF:
            Q = space.Q.cov
            size = self.count_of_noises()
            f = vector_valued("f", space.f, x.dtype, n)
            step = self.held(
                lambda z, u: f(z[:n], u, z[n:]), jnp.pad(x, (0, size)), moves_state=True
            )
        else:
            Q, size, f = space.Q, n, vector_valued("f", space.f, x.dtype, n, _THIRD_ARGUMENT)
            step = self.held(f, x, moves_state=True)
        angles = _indices("state_angles", space.state_angles, n)
        return kind(Integrand(step, angles, persistent=True), self.covariance("Q", Q, size))

    def measurement(self) -> Measurement:
        space, x, R = self.space, self.x, self.space.R
        signal = self.held(vector_valued("h", space.h, x.dtype, None), x)
        closure = signal if isinstance(signal, Closure) else Closure.of(signal, x, self.u)
        d = closure.traced.result().size
        h = Integrand(signal, _indices("observation_angles", space.observation_angles, d))
        state_angles = _indices("state_angles", space.state_angles, len(x))

        cov, models = _by_entry(R, d)
        noise = self.covariance("R", cov, d)
        by_entry = h, replace(noise, as_diagonal=True), state_angles
        if any(models):
            return EntryWise(
                *by_entry, models=tuple(m and self.density(m, d // len(models)) for m in models)
            )
        if d > FEW and Traced.of(noise.written, x, self.u)[0].result().ndim < 2:
            return Independent(*by_entry)
        return GaussianMeasurement(h, noise, state_angles)

    def count_of_noises(self) -> int:
        """The size of the w that f takes, as its covariance shows."""
        given = self.space.Q.cov

        def cov(u: Any) -> Any:
            name = "The cov of noise.nonadditive"
            return as_array(name, call("cov", "(u)", given, u) if callable(given) else given)

        shape = Traced.of(reading_rows(cov), self.u)[0].result().shape
        if given is None or 0 in shape or shape not in (shape[:1], shape[:1] * 2):
            raise ValueError(
                f"The cov of noise.nonadditive must have shape (), (q,) or (q, q), got {shape}."
            )
        return shape[0] if shape else 1

    def covariance(self, name: str, given: Any, size: int) -> Covariance:
        """The simplest kind that the operations of Q or R allow."""
        x, u, held = self.x, self.u, partial(self.held, moves_state=name == "Q")

        def of_state(x: Array, u: Any) -> Array:
            return covariance_shaped(name, _evaluated(name, given, x, u), size, x.dtype)

        def of_inputs(u: Any) -> Array:
            return of_state(jnp.zeros(x.shape, x.dtype), u)

        if isinstance(given, StateDependent) and depends_on(cov := held(of_state, x), x, u):
            return (OfState if isinstance(given, AtMean) else Averaged)(size, Integrand(cov))
        if u is None or not (callable(given) or isinstance(given, StateDependent)):
            return Constant(size, of_inputs(None))
        function = held(of_inputs)
        if isinstance(function, Closure) and function.is_constant():
            return Constant(size, function(jax.tree.map(jnp.zeros_like, u)))
        return OfInputs(size, function)

    def density(self, model: Density, size: int) -> Density:
        """The model with each number an array (size,), or a function of u that returns one."""
        dtype, scalar = self.x.dtype, jax.ShapeDtypeStruct((), self.x.dtype)

        def number(name: str, value: Any) -> Any:
            def at(u: Any) -> Array:
                advice = OF_THE_SIGNAL * (name == "variance")
                given = call(name, "(u)", value, u, if_more=advice) if callable(value) else value
                return _per_entry(name, given, size, dtype)

            return self.held(at) if callable(value) else at(None)

        def scalar_valued(name: str, signature: str, function: Any, first: Any) -> Any:
            def checked(*args: Any) -> Array:
                result = call(name, signature, function, *args)
                return _per_entry(f"The result of {name}", result, 1, dtype)[0]

            return function and self.held(checked, first, scalar)

        if isinstance(model, Custom):
            key = jax.eval_shape(jax.random.key, 0)
            density = scalar_valued("log_density", "(y, signal, u)", model.density, scalar)
            return Custom(density, scalar_valued("sample", "(key, signal, u)", model.sample, key))
        return replace(model, **{name: number(name, x) for name, x in model.numbers().items()})


def _evaluated(name: str, cov: Any, x: Array, u: Any) -> Any:
    """A covariance as the user wrote it, at a state and a row's inputs."""
    if isinstance(cov, StateDependent):
        return call(name, "(x, u)", cov.cov, x, u)
    return call(name, "(u)", cov, u) if callable(cov) else cov


def _by_entry(R: Any, d: int) -> tuple[Any, tuple[Density | None, ...]]:
    """The Gaussian part of a user's R, and any densities of its entries."""
    if isinstance(R, Density):
        return 0.0, (R,)
    if not (isinstance(R, tuple | list) and any(isinstance(part, Noise) for part in R)):
        return R, ()
    if len(R) != d:
        raise ValueError(
            f"R must have a noise model for each of the {d} values of h, got {len(R)}."
        )
    if any(isinstance(part, NonAdditive) for part in R):
        raise TypeError("R cannot hold noise.nonadditive, which only stands for Q.")
    models = tuple(part if isinstance(part, Density) else None for part in R)

    def variances(x: Array, u: Any) -> Array:
        parts = (0 if m else _evaluated("R", part, x, u) for m, part in zip(models, R, strict=True))
        name = "A variance in the tuple R"
        return jnp.concatenate([_per_entry(name, part, 1, x.dtype) for part in parts])

    return StateDependent(variances), models


def _per_entry(name: str, value: Any, size: int, dtype: np.dtype) -> Array:
    array = jnp.asarray(as_array(name, value), dtype)
    if array.ndim > 2 or array.size not in (1, size) or (array.ndim == 2 and array.size > 1):
        raise ValueError(f"{name} must be a scalar or have shape ({size},), got {array.shape}.")
    return jnp.broadcast_to(array.ravel(), size)


def _indices(name: str, indices: tuple[int, ...], size: int) -> tuple[int, ...]:
    if not all(-size <= i < size for i in indices):
        raise ValueError(f"{name} must hold indices from 0 to {size - 1}, got {indices}.")
    return tuple(i % size for i in indices)
