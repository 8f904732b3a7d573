"""Trace the user's model, check what it returns, and keep that trace.

The passes of an eager call run the trace, and never the user's Python.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sigmajax._model.checks import call, warn
from sigmajax._model.other_start import (
    equation_of,
    state_handed_on,
    warn_of_other_start,
    what_noise_reads,
)
from sigmajax._model.state_space import StateSpace
from sigmajax._model.stepping import Integration
from sigmajax._problem.arguments import thaw
from sigmajax._problem.parts import Hold, checked_system
from sigmajax._problem.readings import ambiguity, reading_rows, watching_labels
from sigmajax._problem.usage import Reader
from sigmajax._system.measurement import Traits
from sigmajax._system.system import System
from sigmajax._xla import (
    READ_BY_JAX,
    Closure,
    has_origin,
    is_affine_in,
    level_at_origin,
    snapshot,
    staging,
    static,
    stray_indices,
    tree_class,
)
from sigmajax.rules._base import Rule


@dataclass(frozen=True)
class Source:
    """The user's own model, kept to be run again. It takes no part in the key of compiled code."""

    model: Any = field(compare=False)
    structure: Any = field(compare=False)
    """The structure of the parameters, so that their leaves alone are enough."""
    u: Any = field(compare=False)
    """The shapes and types of a row's inputs."""
    dtype: np.dtype = field(compare=False)
    integration: Integration = field(compare=False)
    """What its calls of `discretize` were asked, and replied."""
    readers: tuple[Reader, ...] = field(default=(), compare=False)
    outline: Any = field(default=None, compare=False)
    """Its `System`, with shapes in place of the numbers."""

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

    def in_python(self, params: Any) -> System:
        """The checked model, whose functions are still the user's own."""
        return checked_system(self.space(params), self.u, self.dtype, lambda f, *_, **__: f)

    def refusal(self, params: Any) -> str | None:
        """What the model raises when it is given numbers, and could not tell from traced ones."""
        try:
            self.space(params)
        except ValueError as error:
            return str(error).rstrip(".")
        return None

    def faults_of_step(self, params: Any, u: Any) -> list[str]:
        """What `discretize` has to say of the known inputs u."""
        system = self.in_python(params)
        with Integration().applied() as integration:
            system.transition.f.at(jax.tree.map(jnp.asarray, u))(system.prior.mean)
        return integration.faults


@tree_class
class CheckedModel:
    """A pytree that is equal, but for its leaves, to that of any model that computes the same."""

    parts: Callable[[Any], System]
    """From frozen parameters to a `System` whose shapes are right."""
    source: Source = static()
    forward: bool = static()
    """Whether it allows forward-mode derivatives, and `reverse` the same for reverse mode."""
    reverse: bool = static()
    calls_back: bool = static()
    """Whether it runs Python or foreign code in a pass, which may not suit several threads."""
    affine: tuple[bool, bool] = static()
    """Whether f and h are affine in x. One that gives angles is not, since those wrap."""

    @classmethod
    def of(
        cls,
        model: Any,
        params: Any,
        u: Any,
        dtype: np.dtype,
        integration: Integration | None = None,
        on_params: Callable[[Any], Any] = lambda params: params,
        closed: bool = False,
    ) -> "CheckedModel":
        """Check and trace a model, for parameters like `params` and inputs like `u`.

        The traced parameters pass through `on_params` before the model sees them. If `closed`, all
        the numbers that it reads are leaves, even under the user's `jit`.
        """
        asked, readers, origins = integration or Integration(), [], []
        source = Source(model, jax.tree.structure(params), u, dtype, asked)

        def traced(function: Callable[..., Any], *args: Any, moves_state: bool) -> Closure:
            closure = Closure.of(function, *args)
            _check_indices(closure)
            if has_origin(closure.traced):
                origins.append(closure := Closure.of(level_at_origin(function), *args))
            readers.append(Reader.of(closure, len(jax.tree.leaves(u)), moves_state))
            return closure.hoisted() if asked.solved else closure

        def staged(function: Callable[..., Any], *args: Any, moves_state: bool) -> Any:
            function = level_at_origin(function) if origins else function
            return Closure.of(function, *args).hoisted() if asked.solved else Partial(function)

        def parts(params: Any, hold: Hold) -> System:
            written = source.space(params)
            system = checked_system(written, u, dtype, hold)
            if hold is traced and system.transition.Q.follows_state:
                _check_start_of_step(written, system.prior.mean, u)
            return system

        with asked.applied():
            closure = Closure.of(lambda p: parts(on_params(p), traced), params)
        _check_indices(closure)
        outline = closure.traced.result()
        code = [part.traced for part in (closure, *_differentiated(outline))]
        halves = outline.transition.function, outline.measurement.h
        checked = cls(
            Partial(lambda p: parts(p, staged)) if staging() and not closed else closure,
            replace(source, readers=tuple(readers), outline=outline),
            forward=all(part.forward_differentiable() for part in code),
            reverse=all(part.reversible() for part in code),
            calls_back=any(part.calls_back() for part in code),
            affine=tuple(not g.angles and _is_affine(g.function) for g in halves),  # type: ignore[arg-type]
        )
        if outline.diffuse and checked.nonlinearity:
            raise ValueError(
                f"diffuse needs a linear Gaussian model, but {checked.nonlinearity}. Estimate "
                "those entries of m0 as parameters, with zeros in P0."
            )
        return checked

    def system(self, params: Any, rule: Rule, interior: bool = False) -> System:
        """The model at these parameters, for this rule. For `interior` see `Integrand`."""
        return self.parts(params).prepared(self.exact_under(rule), interior)

    def exact_under(self, rule: Rule) -> tuple[bool, bool]:
        """Whether f, and h, get the moments of an affine function in place of this rule's."""
        exact = any(self.affine) and rule._is_exact_if_affine(self.dimension)
        return self.affine if exact else (False, False)

    @property
    def outline(self) -> System:
        """The system without its numbers, which tells the kinds and sizes of its parts."""
        return self.source.outline

    @property
    def traits(self) -> Traits:
        """The traits of its measurement."""
        return self.outline.measurement.traits()

    @property
    def n(self) -> int:
        """The number of states."""
        return self.outline.prior.mean.size

    @property
    def d(self) -> int:
        """The number of measurements in a row."""
        return self.outline.measurement.R.size

    @property
    def dimension(self) -> int:
        """The number of variables over which a rule integrates f."""
        return self.outline.transition.dimension(self.n)

    @property
    def nonlinearity(self) -> str | None:
        """In words, what keeps it from being linear and Gaussian."""
        transition, measurement = self.outline.transition, self.outline.measurement
        reasons = {
            "it has angles": self.outline.angles or measurement.h.angles,
            "the operations of f do not show it to be affine in x": not self.affine[0],
            "the operations of h do not show it to be affine in x": not self.affine[1],
            "Q depends on the state": transition.Q.follows_state,
        }
        return next((text for text, holds in reasons.items() if holds), self.traits.nonlinearity)

    @property
    def can_draw(self) -> bool:
        """Whether it can draw measurements."""
        return None not in self.traits.samplers

    @property
    def lack_for_em(self) -> str | None:
        """In words, what it lacks for the expectation on which EM and Fisher's identity rest."""
        return self.outline.transition.lack_for_em or self.traits.lack_for_em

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
        if self.outline.diffuse:
            raise ValueError(f"{name} cannot draw from the flat prior of diffuse states. {remedy}")

    def require_em_bound(self) -> None:
        """Refuse a model that has a `lack_for_em`."""
        if lack := self.lack_for_em:
            raise ValueError(
                f"EM and Fisher's identity need {lack}. Use fit, or the default gradient."
            )


def _differentiated(outline: System) -> list[Closure]:
    """All the model's functions but its samplers."""
    samplers = outline.measurement.traits().samplers
    parts = jax.tree.leaves(outline, lambda x: isinstance(x, Closure))
    return [x for x in parts if isinstance(x, Closure) and not any(x is s for s in samplers)]


def _is_affine(function: Closure) -> bool:
    return is_affine_in(function.traced.jaxpr, len(function.values))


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
