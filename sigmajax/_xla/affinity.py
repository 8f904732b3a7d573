"""Tell from its operations that a function is affine. What is not listed here counts as not."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp

from sigmajax._xla.tracing import (
    Equation,
    Jaxpr,
    Traced,
    inner_jaxprs,
    is_literal,
    live_equations,
    pick,
    scan_layout,
)

_LINEAR = frozenset(
    """
    add add_any broadcast_in_dim concatenate convert_element_type copy cumsum dynamic_slice
    dynamic_update_slice gather neg pad reduce_sum reshape rev scatter-add scatter-sub select_n
    slice split squeeze stack sub tile transpose unstack
    """.split()
)
"""These are linear in all their real operands at once. An index or a flag never varies here, since
no listed operation makes one of a real number."""

_BILINEAR = frozenset(["conv_general_dilated", "dot_general", "mul"])
_CALLS = frozenset(["checkpoint", "closed_call", "jit", "remat2"])
"""A call with a custom rule is not among them: its derivative need not be its slope."""


class _NotAffineError(Exception):
    pass


def _keeps_digits(equation: Equation, varies: list[bool]) -> bool:
    """Whether every result is a float that can hold what varies. Rounding is not affine."""
    given = [v.aval.dtype for v in pick(equation.invars, varies)]
    results = [v.aval.dtype for v in equation.outvars]
    return all(
        jnp.issubdtype(new, jnp.floating) and jnp.can_cast(old, new)
        for new in results
        for old in given
    )


def _adds_constant(equation: Equation, varies: list[bool]) -> bool:
    """Whether a result can be other than zero where all that varies is zero."""
    real = [jnp.issubdtype(v.aval.dtype, jnp.inexact) for v in equation.invars]
    return equation.primitive.name in (*_LINEAR, "scatter") and not all(pick(varies, real))


def _keeps_affine(equation: Equation, varies: list[bool]) -> bool:
    """Whether an operation without a body is affine in the operands that vary."""
    name, params = equation.primitive.name, equation.params
    return (
        name in _LINEAR
        or (name in _BILINEAR and sum(varies) == 1)
        or (name == "div" and not varies[1])
        or (name == "triangular_solve" and not varies[0])
        or (name == "integer_pow" and params["y"] == 1)
        or (name == "scatter" and params.get("update_jaxpr") is None)  # Or it is `apply`.
    )


def _through(equation: Equation, varies: list[bool], linear: bool) -> list[bool]:
    """Which of its results vary. If they must be `linear`, no constant may be added."""
    name = equation.primitive.name
    if name in _CALLS:
        return _varying_results(inner_jaxprs(equation)[0], varies, linear)
    if name == "custom_linear_solve":
        return _through_solve(equation, varies)
    if name == "cond" and not linear:
        branches = [_varying_results(branch, varies[1:]) for branch in inner_jaxprs(equation)]
        return [any(flags) for flags in zip(*branches, strict=True)]
    if name == "scan" and not linear:
        return _through_scan(equation, varies)
    affine = _keeps_affine(equation, varies) and _keeps_digits(equation, varies)
    if not affine or (linear and _adds_constant(equation, varies)):
        raise _NotAffineError
    return [True] * len(equation.outvars)


def _through_solve(equation: Equation, varies: list[bool]) -> list[bool]:
    """Its value comes from its solver, and so does its derivative, as if that were linear.

    So the solver must be linear indeed, and no extra result may vary: those have no derivative.
    """
    lengths, solver = equation.params["const_lengths"], equation.params["jaxprs"].solve
    matrix, right_side = varies[: sum(lengths)], varies[sum(lengths) :]
    operands = [False] * lengths.solve + right_side
    results = _varying_results(getattr(solver, "jaxpr", solver), operands, linear=True)
    if any(matrix) or any(results[len(right_side) :]):
        raise _NotAffineError
    return results


def _through_scan(equation: Equation, varies: list[bool]) -> list[bool]:
    """What varies after one step does so before the next."""
    first, count = scan_layout(equation.params)
    results = _varying_results(inner_jaxprs(equation)[0], varies)
    carried = [a or b for a, b in zip(varies[first : first + count], results, strict=False)]
    widened = [*varies[:first], *carried, *varies[first + count :]]
    return carried + results[count:] if widened == varies else _through_scan(equation, widened)


def _varying_results(jaxpr: Jaxpr, varies: Sequence[bool], linear: bool = False) -> list[bool]:
    varying = {v for v, flag in zip(jaxpr.invars, varies, strict=True) if flag}

    def flags(atoms: Sequence[Any]) -> list[bool]:
        return [not is_literal(v) and v in varying for v in atoms]

    for equation in live_equations(jaxpr, [True] * len(jaxpr.outvars))[0]:
        if any(operands := flags(equation.invars)):
            varying.update(pick(equation.outvars, _through(equation, operands, linear)))
    return flags(jaxpr.outvars)


def is_affine_in(jaxpr: Jaxpr, position: int) -> bool:
    """Whether a jaxpr is affine in one operand, for any values of the others."""
    try:
        _varying_results(jaxpr, [i == position for i in range(len(jaxpr.invars))])
    except _NotAffineError:
        return False
    return not jaxpr.effects


def is_affine(function: Callable[[Any], Any], x: jax.Array) -> bool:
    """Whether `function(x)` is affine in the array x."""
    jaxpr = Traced.of(function, x)[0].jaxpr
    return is_affine_in(jaxpr, len(jaxpr.invars) - 1)
