"""Evaluate a function so that a single singular point leaves no NaN in its derivatives.

Calls are looked into. Loops, branches and functions with their own rules are left as they are.
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._xla.tracing import Equation, Jaxpr, Traced, inner_jaxprs, is_literal

_Substitutes: TypeAlias = Callable[[Jaxpr], dict[int, Callable[..., Array]]]
"""By their places in a jaxpr, what to evaluate instead of some equations."""

_KEEPS_SQUARES = frozenset(
    "add broadcast_in_dim convert_element_type reduce_sum reshape squeeze".split()
)


def _finite_log(x: Array) -> Array:
    return jnp.log(jnp.where(x == 0, jnp.finfo(x.dtype).tiny, x))


def _logs(jaxpr: Jaxpr) -> dict[int, Callable[..., Array]]:
    return {i: _finite_log for i, e in enumerate(jaxpr.eqns) if e.primitive.name == "log"}


def _norm(squares: Array, *_half: Array) -> Array:
    return jnp.where(squares == 0, 0, jnp.sqrt(jnp.where(squares == 0, 1, squares)))


def _angle(y: Array, x: Array) -> Array:
    origin = (y == 0) & (x == 0)
    on_axis = jnp.where(jnp.signbit(x), -1, 1).astype(x.dtype)
    return jnp.arctan2(jnp.where(origin, lax.stop_gradient(y), y), jnp.where(origin, on_axis, x))


def _is_square(equation: Equation, squares: set[Any]) -> bool:
    """Whether it gives a sum of squares, which has no slope where it is zero."""
    name, operands = equation.primitive.name, [v for v in equation.invars if not is_literal(v)]
    if name in ("mul", "dot_general") and len(operands) == 2:
        return operands[0] is operands[1] and (name == "mul" or operands[0].aval.ndim == 1)
    if name == "mul" or (name == "div" and is_literal(equation.invars[1])):
        return bool(operands) and operands[0] in squares
    if name in _KEEPS_SQUARES:
        return len(operands) == len(equation.invars) and squares.issuperset(operands)
    if name == "pow":
        return _is_number(equation.invars[1], 2)
    return name == "square" or (name == "integer_pow" and equation.params["y"] == 2)


def _origins(jaxpr: Jaxpr) -> dict[int, Callable[..., Array]]:
    found: dict[int, Callable[..., Array]] = {}
    squares: set[Any] = set()
    for i, equation in enumerate(jaxpr.eqns):
        name, operands = equation.primitive.name, equation.invars
        is_root = name == "sqrt" or (name == "pow" and _is_number(operands[1], 0.5))
        if name == "atan2":
            found[i] = _angle
        elif is_root and not is_literal(operands[0]) and operands[0] in squares:
            found[i] = _norm
        elif _is_square(equation, squares):
            squares.update(equation.outvars)
    return found


def _is_number(atom: Any, value: float) -> bool:
    return is_literal(atom) and atom.val == value


def _has(substitutes: _Substitutes, jaxpr: Jaxpr) -> bool:
    calls = (inner_jaxprs(e)[0] for e in jaxpr.eqns if e.primitive.name == "jit")
    return bool(substitutes(jaxpr)) or any(_has(substitutes, inner) for inner in calls)


def _evaluate(substitutes: _Substitutes, jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[Any]:
    values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [jnp.asarray(v.val, v.aval.dtype) if is_literal(v) else values[v] for v in atoms]

    instead = substitutes(jaxpr)
    for i, equation in enumerate(jaxpr.eqns):
        operands = equation.invars
        if i in instead:
            results = [instead[i](*read(operands))]
        elif equation.primitive.name == "jit" and _has(substitutes, inner_jaxprs(equation)[0]):
            given = [*equation.params["jaxpr"].consts, *read(operands)]
            results = _evaluate(substitutes, inner_jaxprs(equation)[0], given)
        else:
            used = list(dict.fromkeys(v for v in operands if not is_literal(v)))
            parts = {"invars": used, "eqns": [equation], "outvars": equation.outvars}
            results = jax.core.eval_jaxpr(jaxpr.replace(constvars=[], **parts), [], *read(used))
        values.update(zip(equation.outvars, results, strict=True))
    return read(jaxpr.outvars)


def with_finite_logs(function: Callable[..., Array], *args: Any) -> Array | None:
    """The array `function(*args)` with log(0) finite and constant, or None if it takes no log."""
    traced, closure = Traced.of(function, *args)
    if not _has(_logs, traced.jaxpr):
        return None
    return _evaluate(_logs, traced.jaxpr, traced.inputs([*closure, *jax.tree.leaves(args)]))[0]


def has_origin(traced: Traced) -> bool:
    """Whether it takes the length or the angle of a vector."""
    return _has(_origins, traced.jaxpr)


def level_at_origin(function: Callable[..., Array]) -> Callable[..., Array]:
    """The same array, in which the length and the angle of a zero vector have a derivative of zero.

    That is JAX's own choice for `hypot`. Its NaN for the others would spoil even a derivative in
    which the vector stays zero. Other roots are left alone, since their slope at zero is infinite.
    """

    def mended(*args: Any) -> Array:
        traced, closure = Traced.of(lambda: function(*args))
        if not has_origin(traced):
            return traced(closure)
        return _evaluate(_origins, traced.jaxpr, traced.inputs(closure))[0]

    return mended
