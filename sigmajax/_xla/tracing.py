"""Tracing a function, and reading its jaxpr."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._xla.host import is_traced

Jaxpr: TypeAlias = Any
Equation: TypeAlias = Any

WITH_RULES = frozenset(["custom_jvp_call", "custom_vjp_call", "custom_vmap_call"])
"""The primitives that hold Python functions which have yet to be traced."""

_FOREIGN = frozenset(["pure_callback", "io_callback", "ffi_call"])
_OPAQUE = _FOREIGN | {"while", "custom_vjp_call"}


def is_literal(atom: Any) -> bool:
    """Whether an operand is a number written into the jaxpr."""
    return hasattr(atom, "val")


def inner_jaxprs(equation: Equation) -> list[Jaxpr]:
    """The jaxprs among an equation's parameters."""
    values = (x for v in equation.params.values() for x in (v if isinstance(v, tuple) else (v,)))
    return [
        x
        for value in values
        if hasattr(x := getattr(value, "jaxpr", value), "eqns") and not isinstance(value, Traced)
    ]


def equations(jaxpr: Jaxpr, outside: tuple[str, ...] = ()) -> Iterator[Equation]:
    """Every equation, at any depth, but for those inside the primitives named in `outside`."""
    for equation in jaxpr.eqns:
        yield equation
        if equation.primitive.name not in outside:
            for inner in inner_jaxprs(equation):
                yield from equations(inner, outside)


def scan_layout(params: dict[str, Any]) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many after those are carried."""
    if "ft_in" in params:  # JAX 0.12
        constants, carried, _ = params["ft_in"].unpack()
        return len(constants), len(carried)
    return params["num_consts"], params["num_carry"]


def _leading_reads(jaxpr: Jaxpr, x: Any) -> int:
    """How many leading entries of the vector x are read. Any use that is not understood is all."""
    n = size(x)
    if any(out is x for out in jaxpr.outvars):
        return n
    reads, used = 0, {v for v in jaxpr.outvars if not is_literal(v)}
    for equation in reversed(jaxpr.eqns):
        if used.isdisjoint(equation.outvars) and not equation.effects:
            continue
        used.update(v for v in equation.invars if not is_literal(v))
        for position in (i for i, operand in enumerate(equation.invars) if operand is x):
            name, params = equation.primitive.name, equation.params
            if name == "slice":
                reads = max(reads, params["limit_indices"][0])
            elif name in ("unstack", "split"):
                end = 0
                for out, width in zip(equation.outvars, params.get("sizes", [1] * n), strict=True):
                    end += int(width)
                    reads = max(reads, end if out in used else 0)
            elif name == "jit":
                (inner,) = inner_jaxprs(equation)
                reads = max(reads, _leading_reads(inner, inner.invars[position]))
            else:
                return n
    return reads


SMALL = 2048
"""Elements. XLA hands larger sums to a library, and that cannot be done inside a single kernel."""


def size(variable: Any) -> Any:
    """The number of elements in a jaxpr's variable, or infinity if an export leaves that open."""
    count = math.prod(getattr(variable.aval, "shape", ()))
    return count if isinstance(count, int) else math.inf


def merge(chosen: Sequence[Any], everything: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """`everything`, with `chosen` in the flagged places."""
    replacements = iter(chosen)
    return [next(replacements) if flag else x for x, flag in zip(everything, flags, strict=True)]


def pick(everything: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """The flagged items."""
    return [x for x, flag in zip(everything, flags, strict=True) if flag]


def batch_sizes(levels: Sequence[Sequence[bool]], types: Sequence[Any]) -> Iterator[Any]:
    """The size of each `vmap`, innermost first, given which operands have its axis in front."""
    for depth, mapped in enumerate(levels):
        i = mapped.index(True)
        yield types[i].shape[sum(outer[i] for outer in levels[depth + 1 :])]


def vectorized(function: Callable[..., Any], levels: Sequence[Sequence[bool]]) -> Any:
    """The function under those `vmap`s."""
    for mapped in levels:
        function = jax.vmap(function, tuple(0 if flag else None for flag in mapped))
    return function


@dataclass(frozen=True, eq=False)
class Traced:
    """A function of pytrees, with the variables that it closed over made an explicit argument."""

    jaxpr: Jaxpr
    structure: Any
    constants: list[Any]
    """For each input of the jaxpr, a small constant that stays with it, or None for an operand."""

    @classmethod
    def of(
        cls, function: Callable[..., Any], *args: Any, keep_constants: bool = True
    ) -> tuple["Traced", list[Array]]:
        """Trace `function(*args)`, and return it with its closure."""
        # A fresh lambda defeats JAX's cache, which could hold values from a finished trace.
        closed, shapes = jax.make_jaxpr(lambda *a: function(*a), return_shape=True)(*args)
        passed = [not keep_constants or is_traced(x) or x.size > SMALL for x in closed.consts]
        jaxpr = closed.jaxpr
        constants = merge([None] * len(passed), closed.consts, passed) + [None] * len(jaxpr.invars)
        # In JAX 0.12 a jaxpr holds the values of its `constvars`, and would keep tracers alive.
        jaxpr = jaxpr.replace(constvars=[], invars=[*jaxpr.constvars, *jaxpr.invars])
        return cls(jaxpr, jax.tree.structure(shapes), constants), pick(closed.consts, passed)

    def inputs(self, operands: Sequence[Any]) -> list[Any]:
        """The jaxpr's inputs: the operands, among its constants."""
        return merge(operands, self.constants, [x is None for x in self.constants])

    def flat(self, *operands: Array) -> list[Array]:
        """The leaves of the result, from the closure and the leaves of the arguments."""
        return jax.core.eval_jaxpr(self.jaxpr, [], *self.inputs(operands))

    def __call__(self, closure: list[Array], *args: Any) -> Any:
        return jax.tree.unflatten(self.structure, self.flat(*closure, *jax.tree.leaves(args)))

    def result(self) -> Any:
        """The shapes and types of the result."""
        return jax.tree.unflatten(self.structure, [v.aval for v in self.jaxpr.outvars])

    def reads(self) -> list[bool]:
        """For each operand, whether the result can depend on it."""
        return live_equations(self.jaxpr, [True] * len(self.jaxpr.outvars))[1]

    def leading_reads(self) -> int:
        """How many leading entries of its last argument, a vector, the function depends on."""
        return max(1, _leading_reads(self.jaxpr, self.jaxpr.invars[-1]))

    def reversible(self) -> bool:
        """Whether reverse mode applies, as it does not to a `while` loop over real numbers."""
        differentiated = equations(self.jaxpr, ("custom_jvp_call", "custom_vjp_call"))
        loops = (e for e in differentiated if e.primitive.name == "while")
        return not any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for e in loops for v in e.outvars)

    def forward_differentiable(self) -> bool:
        """Whether forward mode applies, as it does not to a `custom_vjp`."""
        return all(e.primitive.name != "custom_vjp_call" for e in equations(self.jaxpr))

    def calls_back(self) -> bool:
        """Whether it has effects, or runs code that is not XLA's."""
        names = (equation.primitive.name for equation in equations(self.jaxpr))
        return bool(self.jaxpr.effects) or not _FOREIGN.isdisjoint(names)

    def transparent(self) -> bool:
        """Whether derivatives of every order and mode are sure to exist."""
        names = {equation.primitive.name for equation in equations(self.jaxpr)}
        return names.isdisjoint(_OPAQUE) and not self.jaxpr.effects


def as_one_operation(bind: Callable[..., Any], function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, through `bind(traced, operands)` unless it has effects."""
    traced, closure = Traced.of(function, *args)
    if traced.jaxpr.effects:
        return traced(closure, *args)
    return jax.tree.unflatten(traced.structure, bind(traced, [*closure, *jax.tree.leaves(args)]))


def live_equations(jaxpr: Jaxpr, wanted: Sequence[bool]) -> tuple[list[Equation], list[bool]]:
    """The equations that the wanted outputs depend on, and which inputs they need.

    Calls are looked into, and loops are not. An effect, such as writing to a reference, may reach
    any output.
    """
    needed, live = {v for v in pick(jaxpr.outvars, wanted) if not is_literal(v)}, []
    for equation in reversed(jaxpr.eqns):
        outputs, inputs = [v in needed for v in equation.outvars], equation.invars
        if any(outputs) or equation.effects:
            if equation.primitive.name in ("jit", "custom_jvp_call"):
                inputs = pick(inputs, live_equations(inner_jaxprs(equation)[0], outputs)[1])
            needed.update(v for v in inputs if not is_literal(v))
            live.append(equation)
    return live[::-1], [v in needed for v in jaxpr.invars]


def depends_on(function: Callable[..., Any], x: Any, *others: Any) -> bool:
    """Whether `function(x, *others)` can change with the array x, as far as its operations show."""
    return Traced.of(lambda others, x: function(x, *others), others, x)[0].reads()[-1]


def shape_of(x: Any, leading: int = 0) -> jax.ShapeDtypeStruct:
    """The shape and type that x will have in JAX, less its `leading` axes."""
    dtype = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(x.shape[leading:], dtype)
