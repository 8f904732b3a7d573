"""Run the user's model once, check what it returns, and keep a trace of it.

No code behind this module calls a user's Python again, except under the user's own `jit`.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sigmajax._model.checks import as_array, call, covariance_shaped, vector_valued, warn
from sigmajax._model.other_start import (
    equation_of,
    state_handed_on,
    warn_of_other_start,
    what_noise_reads,
)
from sigmajax._model.state_space import Function, StateSpace
from sigmajax._model.stepping import Integration
from sigmajax._problem.arguments import thaw
from sigmajax._problem.densities import Mixed, check_density, entry_models
from sigmajax._problem.readings import ambiguity, reading_rows, watching_labels
from sigmajax._problem.usage import Reader
from sigmajax._xla import (
    READ_BY_JAX,
    Closure,
    Traced,
    depends_on,
    is_affine_in,
    snapshot,
    staging,
    stray_indices,
)
from sigmajax.noise._custom import Custom
from sigmajax.noise._density import Density
from sigmajax.noise._gaussian import AtMean, NonAdditive, StateDependent

Hold: TypeAlias = Callable[..., Callable[..., Any]]
"""Maps a function and example arguments to a pytree that can be called in its place."""

_THIRD_ARGUMENT = "If its third argument is a noise, say so with Q=sj.noise.nonadditive(cov)."


@dataclass(frozen=True)
class Source:
    """The user's own model, kept to be run again. It takes no part in the key of compiled code."""

    model: Any = field(compare=False)
    structure: Any = field(compare=False)
    """That of the parameters, so that their leaves alone are enough."""
    readers: tuple[Reader, ...] = field(compare=False)
    integration: Integration = field(compare=False)
    """What its calls of `discretize` were asked, and replied."""

    @property
    def used(self) -> list[bool]:
        """For each leaf of the inputs, whether the model reads it."""
        return [any(flags) for flags in zip(*(r.reads for r in self.readers), strict=True)]

    def params(self, leaves: Any) -> Any:
        """The frozen parameters with the leaves of this tree."""
        return jax.tree.unflatten(self.structure, jax.tree.leaves(leaves))

    def space(self, params: Any) -> StateSpace:
        """The model at these parameters, as the user wrote it."""
        return _apply(self.model, thaw(self.params(params)))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CheckedModel:
    """A pytree that is equal, but for its leaves, to that of any model that computes the same."""

    parts: Callable[[Any], StateSpace]
    """From frozen parameters to a `StateSpace` whose shapes are right."""
    source: Source = field(metadata={"static": True})
    n: int = field(metadata={"static": True})
    d: int = field(metadata={"static": True})
    noises: int = field(metadata={"static": True})
    """The size of the w that f takes after x, in one vector with it, or 0 if Q is added."""
    kinds: tuple[type[Density], ...] = field(metadata={"static": True})
    """The classes of its measurements that are not Gaussian."""
    can_draw: bool = field(metadata={"static": True})
    forward: bool = field(metadata={"static": True})
    """Whether it allows forward-mode derivatives, and `reverse` the same for reverse mode."""
    reverse: bool = field(metadata={"static": True})
    calls_back: bool = field(metadata={"static": True})
    """Whether it runs Python or foreign code in a pass, which may not suit several threads."""
    affine: tuple[bool, bool] = field(metadata={"static": True})
    """Whether f and h are affine in x. One that gives angles is not, since those wrap."""
    nonlinearity: str | None = field(metadata={"static": True})
    """In words, what keeps it from being linear and Gaussian."""
    diffuse: tuple[int, ...] = field(metadata={"static": True})

    @classmethod
    def of(
        cls,
        model: Any,
        params: Any,
        u: Any,
        dtype: np.dtype,
        integration: Integration | None = None,
        on_params: Callable[[Any], Any] = lambda params: params,
    ) -> "CheckedModel":
        """Check and trace a model, for parameters like `params` and inputs like `u`.

        The traced parameters pass through `on_params` before the model sees them.
        """
        sizes: dict[str, Any] = {}
        asked = integration or Integration()
        source, readers = Source(model, jax.tree.structure(params), (), asked), []

        def traced(function: Callable[..., Any], *args: Any, moves_state: bool) -> Closure:
            closure = Closure.of(function, *args)
            _check_indices(closure)
            readers.append(Reader.of(closure, len(jax.tree.leaves(u)), moves_state))
            return closure.hoisted() if asked.solved else closure

        def staged(function: Callable[..., Any], *args: Any, moves_state: bool) -> Any:
            return Closure.of(function, *args).hoisted() if asked.solved else Partial(function)

        def parts(params: Any, hold: Hold) -> StateSpace:
            written = source.space(params)
            space, found = _checked(written, u, dtype, hold)
            if not sizes and isinstance(space.Q, StateDependent):
                _check_start_of_step(written, space.m0, u)
            sizes.update(found)
            return space

        with asked.applied():
            closure = Closure.of(lambda p: parts(on_params(p), traced), params)
        _check_indices(closure)
        is_closure = lambda x: isinstance(x, Closure)  # noqa: E731
        space = closure.traced.result()
        models = [m for m in space.R.models if m] if isinstance(space.R, Mixed) else []
        samplers = [m.sample for m in models if isinstance(m, Custom)]  # Never differentiated.
        inner = [
            x
            for x in jax.tree.leaves(space, is_closure)
            if is_closure(x) and not any(x is s for s in samplers)
        ]
        code = [part.traced for part in (closure, *inner)]
        affine = (
            not space.state_angles and _is_affine(space.f),
            not space.observation_angles and _is_affine(space.h),
        )
        nonlinearity = _nonlinearity(space, affine)
        if space.diffuse and nonlinearity:
            raise ValueError(
                f"diffuse needs a linear Gaussian model, but {nonlinearity}. Estimate those "
                "entries of m0 as parameters, with zeros in P0."
            )
        return cls(
            Partial(lambda p: parts(p, staged)) if staging() else closure,
            replace(source, readers=tuple(readers)),
            kinds=tuple(map(type, models)),
            can_draw=all(sampler is not None for sampler in samplers),
            forward=all(part.forward_differentiable() for part in code),
            reverse=all(part.reversible() for part in code),
            calls_back=any(part.calls_back() for part in code),
            affine=affine,
            nonlinearity=nonlinearity,
            diffuse=space.diffuse,
            **sizes,
        )

    @property
    def dimension(self) -> int:
        """That in which a rule integrates f: the states, and any noises that it takes."""
        return self.n + self.noises

    def numbers_in_a_row(self) -> int:
        """How many the filter stores for each row: two Gaussians of x and one of y."""
        return 2 * self.n * (self.n + 1) + self.d * (self.d + 1)

    def require_draws(self, name: str) -> None:
        """Refuse a `noise.custom` that cannot be drawn from."""
        if not self.can_draw:
            raise ValueError(
                f"{name} needs to draw measurements, but noise.custom was given no `sample`. Pass "
                "it a function sample(key, signal, u)."
            )

    def require_proper_start(self, name: str, remedy: str) -> None:
        """Refuse a diffuse start."""
        if self.diffuse:
            raise ValueError(f"{name} cannot draw from the flat prior of diffuse states. {remedy}")

    def lack_of_em_bound(self) -> str | None:
        """In words, what it lacks for the expectation on which EM and Fisher's identity rest."""
        if self.noises:
            return "the density of each state given the last, which noise.nonadditive does not give"
        if not all(kind.allows_any_signal for kind in self.kinds):
            return 'a finite mean of the log density, which link="identity" lacks below zero'
        return None

    def require_em_bound(self) -> None:
        """Refuse a model without that expectation."""
        if lack := self.lack_of_em_bound():
            raise ValueError(
                f"EM and Fisher's identity need {lack}. Use fit, or the default gradient."
            )

    def noise_free(self, space: StateSpace) -> Function:
        """The f of a space as the user wrote it, as a function of x and u alone."""
        if not self.noises:
            return space.f
        return lambda x, u: space.f(x, u, jnp.zeros(self.noises, x.dtype))  # type: ignore[call-arg]

    def refusal(self, params: Any) -> str | None:
        """What the model raises when it is given numbers, and could not tell from traced ones."""
        try:
            self.source.space(params)
        except ValueError as error:
            return str(error).rstrip(".")
        return None

    def faults_of_step(self, params: Any, u: Any) -> list[str]:
        """What `discretize` has to say of the known inputs u."""
        with Integration().applied() as integration:
            space = self.source.space(params)
            reading_rows(self.noise_free(space))(
                jnp.atleast_1d(jnp.asarray(space.m0, float)), jax.tree.map(jnp.asarray, u)
            )
        return integration.faults


def _is_affine(function: Closure) -> bool:
    return is_affine_in(function.traced.jaxpr, len(function.values))


def _nonlinearity(space: StateSpace, affine: tuple[bool, bool]) -> str | None:
    reasons = {
        "it has angles": space.state_angles or space.observation_angles,
        "the operations of f do not show it to be affine in x": not affine[0],
        "the operations of h do not show it to be affine in x": not affine[1],
        "R is not Gaussian": isinstance(space.R, Mixed),
        "Q depends on the state": isinstance(space.Q, StateDependent),
        "R depends on the state": isinstance(space.R, StateDependent),
    }
    return next((reason for reason, holds in reasons.items() if holds), None)


def _check_start_of_step(space: StateSpace, x: Array, u: Any) -> None:
    if (equation := equation_of(space.Q)) and space.f != equation.f:
        handed, reads = state_handed_on(space.f), what_noise_reads(equation)
        warn_of_other_start(reading_rows(handed), reading_rows(reads), x, u)


def _check_indices(closure: Closure) -> None:
    """Refuse a read past the end. A write may have asked to be dropped, which no trace shows."""
    strays = list(stray_indices(closure.traced.jaxpr, closure.values))
    for index, size, _ in (stray for stray in strays if not stray.is_write):
        raise IndexError(
            f"The model uses the index {index} on an array of size {size}, such as x, u or a "
            "parameter. JAX would silently take the nearest entry. If that is meant, say so in "
            'that line with .at[i].get(mode="clip").'
        )
    for index, size, _ in strays[:1]:
        warn(
            f"the model writes at the index {index} of an array of size {size}, and JAX skips that "
            'write. Indices count from 0. If it is meant, as with mode="drop", leave the write out.'
        )


def _apply(model: Any, params: Any) -> StateSpace:
    if isinstance(model, StateSpace):
        if params is not None:
            raise TypeError(
                "params must be None when the model is a StateSpace. To estimate parameters, pass "
                "a function from params to a StateSpace."
            )
        return model
    space = call("model", "(params)", model, params)
    if not isinstance(space, StateSpace):
        raise TypeError(f"model must return a StateSpace, got {type(space).__name__}.")
    return space


def _count_of_noises(Q: Any, u: Any) -> int:
    if not isinstance(Q, NonAdditive):
        return 0

    def cov(u: Any) -> Any:
        name = "The cov of noise.nonadditive"
        return as_array(name, call("cov", "(u)", Q.cov, u) if callable(Q.cov) else Q.cov)

    shape = Traced.of(reading_rows(cov), u)[0].result().shape
    if Q.cov is None or 0 in shape or shape not in (shape[:1], shape[:1] * 2):
        raise ValueError(
            f"The cov of noise.nonadditive must have shape (), (q,) or (q, q), got {shape}."
        )
    return shape[0] if shape else 1


def _checked(
    space: StateSpace, u: Any, dtype: np.dtype, hold: Hold
) -> tuple[StateSpace, dict[str, int]]:
    """The model with arrays of known shape and functions that return such, and its sizes."""

    def held(function: Callable[..., Any], *args: Any, moves_state: bool = False) -> Any:
        return hold(reading_rows(function), *args, moves_state=moves_state)

    m0 = jnp.atleast_1d(jnp.asarray(as_array("m0", space.m0), dtype))
    if m0.ndim != 1 or m0.size == 0:
        raise ValueError(f"m0 must be a scalar or have shape (n,), got {m0.shape}.")
    n, noises = len(m0), _count_of_noises(space.Q, u)
    step = vector_valued("f", space.f, dtype, n, if_more=_THIRD_ARGUMENT * (not noises))
    if noises:
        f = held(lambda z, u: step(z[:n], u, z[n:]), jnp.pad(m0, (0, noises)), u, moves_state=True)
    else:
        f = held(step, m0, u, moves_state=True)
    h = held(vector_valued("h", space.h, dtype, None), m0, u)
    d = (h if isinstance(h, Closure) else Closure.of(h, m0, u)).traced.result().size

    def noise(name: str, value: Any, size: int) -> Any:
        def at_state(x: Array, u: Any) -> Array:
            return covariance_shaped(name, call(name, "(x, u)", value.cov, x, u), size, dtype)

        def at(u: Any) -> Array:
            if isinstance(value, StateDependent):
                return at_state(jnp.zeros(n, dtype), u)
            given = call(name, "(u)", value, u) if callable(value) else value
            return covariance_shaped(name, given, size, dtype)

        def of_inputs() -> Any:
            function = own(at, u)
            if isinstance(function, Closure) and function.is_constant():
                return function(jax.tree.map(jnp.zeros_like, u))
            return function

        own = partial(held, moves_state=name == "Q")
        if isinstance(value, StateDependent):
            cov = own(at_state, m0, u)
            if depends_on(cov, m0, u):
                return (AtMean if isinstance(value, AtMean) else StateDependent)(cov)
            return at(None) if u is None else of_inputs()
        return of_inputs() if callable(value) and u is not None else at(None)

    if isinstance(space.Q, Density):
        raise TypeError("Q must be Gaussian: of sj.noise, only `gaussian` and `nonadditive` fit.")
    cov, models = entry_models(space.R, d)
    Q = NonAdditive(noise("Q", space.Q.cov, noises)) if noises else noise("Q", space.Q, n)
    R = noise("R", cov, d)
    if models:
        R = Mixed(
            R, tuple(m and check_density(m, d // len(models), u, dtype, held) for m in models)
        )
    P0 = covariance_shaped("P0", space.P0, n, dtype)
    angles = (
        _indices("state_angles", space.state_angles, n),
        _indices("observation_angles", space.observation_angles, d),
    )
    diffuse = tuple(sorted(set(_indices("diffuse", space.diffuse, n))))
    if diffuse:
        ignored = np.isin(np.arange(n), diffuse)
        m0 = jnp.where(ignored, 0, m0)
        P0 = jnp.where(ignored[:, None] | ignored if P0.ndim == 2 else ignored, 0, P0)
    return StateSpace(f, h, Q, R, m0, P0, *angles, diffuse), {"n": n, "d": d, "noises": noises}


def _indices(name: str, indices: tuple[int, ...], size: int) -> tuple[int, ...]:
    if not all(-size <= i < size for i in indices):
        raise ValueError(f"{name} must hold indices from 0 to {size - 1}, got {indices}.")
    return tuple(i % size for i in indices)


def trace_prior(
    log_prior: Any, params: Any, given: Any, dtype: np.dtype
) -> Callable[[Any], Array] | None:
    """A log-prior as a function of the parameters' leaves, checked to return a scalar.

    `given` is the parameters as the user passed them.
    """
    structure, read = jax.tree.structure(params), set[str]()
    watched = watching_labels(given, read)

    def scalar(leaves: Any) -> Array:
        params = thaw(watched(jax.tree.unflatten(structure, jax.tree.leaves(leaves))))
        value = jnp.asarray(call("log_prior", "(params)", log_prior, params), dtype)
        if read - READ_BY_JAX:
            raise ambiguity("params", read)
        if value.shape != ():
            raise ValueError(f"log_prior must return a scalar, got shape {value.shape}. Sum it.")
        return value

    return None if log_prior is None else snapshot(scalar, params)
