"""Reading and editing jaxprs."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Var, jaxprs_in_params
from jax.interpreters.partial_eval import dce_jaxpr

from sigmajax._xla.host import is_traced

_OPAQUE = ("while", "custom_vjp_call", "pure_callback", "io_callback", "ffi_call")


def equations(jaxpr: Jaxpr, outside: tuple[str, ...] = ()) -> Iterator[JaxprEqn]:
    """Every equation, at any depth, but for those inside the primitives named in `outside`."""
    for equation in jaxpr.eqns:
        yield equation
        if equation.primitive.name not in outside:
            for inner in jaxprs_in_params(equation.params):
                yield from equations(inner, outside)


def edit(item: Any, change: Callable[[JaxprEqn], JaxprEqn | None]) -> Any:
    """Apply `change` to the equations in a jaxpr or parameter, and inside those it declines."""

    def visit(equation: JaxprEqn) -> JaxprEqn:
        return change(equation) or equation.replace(
            params={key: edit(value, change) for key, value in equation.params.items()}
        )

    if isinstance(item, Jaxpr):
        return item.replace(eqns=[visit(equation) for equation in item.eqns])
    if isinstance(item, ClosedJaxpr):
        return item.replace(jaxpr=edit(item.jaxpr, change))
    return tuple(edit(part, change) for part in item) if type(item) is tuple else item


def _leading_reads(jaxpr: Jaxpr, x: Var) -> int:
    """How many leading entries of the vector x are read. Any use that is not understood is all."""
    n = size(x)
    if any(out is x for out in jaxpr.outvars):
        return n
    reads, used = 0, {v for v in jaxpr.outvars if isinstance(v, Var)}
    for equation in reversed(jaxpr.eqns):
        if used.isdisjoint(equation.outvars) and not equation.effects:
            continue
        used.update(v for v in equation.invars if isinstance(v, Var))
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
                (inner,) = jaxprs_in_params(params)
                reads = max(reads, _leading_reads(inner, inner.invars[position]))
            else:
                return n
    return reads


SMALL = 2048
"""Elements. XLA hands larger sums to a library, and that cannot be done inside a single kernel."""


def size(variable: Any) -> int:
    """The number of elements in a jaxpr's variable."""
    return math.prod(getattr(variable.aval, "shape", ()))


def merge(chosen: Sequence[Any], everything: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """`everything`, with `chosen` in the flagged places."""
    replacements = iter(chosen)
    return [next(replacements) if flag else x for x, flag in zip(everything, flags, strict=True)]


def pick(everything: Sequence[Any], flags: Sequence[bool]) -> list[Any]:
    """The flagged items."""
    return [x for x, flag in zip(everything, flags, strict=True) if flag]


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

    def flat(self, *operands: Array) -> list[Array]:
        """The leaves of the result, from the closure and the leaves of the arguments."""
        passed = [x is None for x in self.constants]
        return jax.core.eval_jaxpr(self.jaxpr, [], *merge(operands, self.constants, passed))

    def __call__(self, closure: list[Array], *args: Any) -> Any:
        return jax.tree.unflatten(self.structure, self.flat(*closure, *jax.tree.leaves(args)))

    def result(self) -> Any:
        """The shapes and types of the result."""
        return jax.tree.unflatten(self.structure, [v.aval for v in self.jaxpr.outvars])

    def split(self, varying: Sequence[bool]) -> tuple["Traced", "Traced"]:
        """The part that takes no `varying` operand, and the rest, which takes its results last."""
        jaxpr = self.jaxpr
        tainted = set(pick(pick(jaxpr.invars, [x is None for x in self.constants]), varying))
        steady = [v not in tainted for v in jaxpr.invars]
        early: list[JaxprEqn] = []
        late: list[JaxprEqn] = []
        for equation in jaxpr.eqns:
            waits = any(isinstance(v, Var) and v in tainted for v in equation.invars)
            (late if waits else early).append(equation)
            tainted.update(equation.outvars if waits else ())
        read = {id(v) for v in (*jaxpr.outvars, *(v for e in late for v in e.invars))}
        shared = [v for equation in early for v in equation.outvars if id(v) in read]
        common = jaxpr.replace(eqns=early, invars=pick(jaxpr.invars, steady), outvars=shared)
        rest = jaxpr.replace(eqns=late, invars=[*jaxpr.invars, *shared])
        return (
            replace(self, jaxpr=common, constants=pick(self.constants, steady)),
            replace(self, jaxpr=rest, constants=self.constants + [None] * len(shared)),
        )

    def leading_reads(self) -> int:
        """How many leading entries of its last argument, a vector, the function depends on."""
        return max(1, _leading_reads(self.jaxpr, self.jaxpr.invars[-1]))

    def reversible(self) -> bool:
        """Whether reverse mode applies, as it does not to a `while` loop over real numbers."""
        differentiated = equations(self.jaxpr, ("custom_jvp_call", "custom_vjp_call"))
        loops = (e for e in differentiated if e.primitive.name == "while")
        return not any(jnp.issubdtype(v.aval.dtype, jnp.inexact) for e in loops for v in e.outvars)  # type: ignore[attr-defined]

    def forward_differentiable(self) -> bool:
        """Whether forward mode applies, as it does not to a `custom_vjp`."""
        return all(e.primitive.name != "custom_vjp_call" for e in equations(self.jaxpr))

    def transparent(self) -> bool:
        """Whether derivatives of every order and mode are sure to exist."""
        names = {equation.primitive.name for equation in equations(self.jaxpr)}
        return names.isdisjoint(_OPAQUE) and not self.jaxpr.effects


def depends_on(function: Callable[..., Any], x: Any, *others: Any) -> bool:
    """Whether `function(x, *others)` can change with the array x, as far as its operations show."""
    jaxpr = Traced.of(lambda others, x: function(x, *others), others, x)[0].jaxpr
    return dce_jaxpr(jaxpr, [True] * len(jaxpr.outvars))[1][-1]
