"""Take the branches out of an accelerator's loops, where each would stall it in every step.

A branch that is seldom taken is left out, and the loop only notes whether it was wanted. If it was,
the loop runs again and computes both sides in every step. Any other branch always computes both,
as it would under `vmap`.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from sigmajax._xla.effort import EXCEPTION, SELDOM
from sigmajax._xla.fast.parameters import is_plain_control
from sigmajax._xla.fast.programs import callee, interpret, low
from sigmajax._xla.sharding import vary_together
from sigmajax._xla.tracing import Traced, inner_jaxprs, scan_layout, vectorized

_Found = tuple[Sequence[Any], Any]
"""Results, and whether a branch that was left out was wanted."""


def _holds(equation: JaxprEqn, test: Callable[[JaxprEqn], bool]) -> bool:
    params = equation.params
    inner = [low(params["traced"]).jaxpr] if "traced" in params else inner_jaxprs(equation)
    return test(equation) or any(_holds(e, test) for jaxpr in inner for e in jaxpr.eqns)


def _is_branch(equation: JaxprEqn) -> bool:
    plain = equation.primitive.name == "cond" and is_plain_control(equation)
    return plain and not (equation.effects or equation.params.get("branches_platforms"))


def _is_rare(equation: JaxprEqn) -> bool:
    """Whether its second branch is one of `when_any` or `fallback`."""
    if not _is_branch(equation) or len(branches := equation.params["branches"]) != 2:
        return False

    def named(e: JaxprEqn) -> bool:
        inside = inner_jaxprs(e)[0].eqns if e.primitive.name in ("checkpoint", "remat2") else ()
        return e.params.get("name") in (SELDOM, EXCEPTION) or any(map(named, inside))

    return any(map(named, branches[1].jaxpr.eqns))


def _evaluate(program: Any, operands: Sequence[Any], how: Callable[..., _Found]) -> _Found:
    """A jaxpr, open or closed. An equation that holds a branch is given to `how`."""
    wanted = jnp.bool(False)

    def rule(equation: JaxprEqn, operands: list[Any]) -> Sequence[Any]:
        nonlocal wanted
        if not _holds(equation, _is_branch):
            return _bind(equation, operands)
        results, flag = how(equation, operands)
        wanted |= flag
        return results

    return interpret(program, operands, rule), wanted


def _bind(equation: JaxprEqn, operands: Sequence[Any]) -> Sequence[Any]:
    primitive = equation.primitive
    results = primitive.bind(*operands, **primitive.get_bind_params(equation.params))
    return results if primitive.multiple_results else [results]


def _through_call(equation: JaxprEqn, operands: Sequence[Any], how: Callable[..., Any]) -> _Found:
    """Go into a call. Anything else is left as it is."""
    params = equation.params
    if "traced" in params:
        return _run(vectorized(params["traced"].flat, params["levels"]), operands, how)
    if equation.primitive.name == "jit":
        return _evaluate(params["jaxpr"], operands, how)
    if equation.primitive.name != "cond" and (inner := callee(equation)):
        return _evaluate(inner[0], [operands[i] for i in inner[1]], how)
    return _bind(equation, operands), False


def _in_loop(equation: JaxprEqn, operands: Sequence[Any], hopeful: bool) -> _Found:
    how, params = partial(_in_loop, hopeful=hopeful), equation.params
    if hopeful and _is_rare(equation):
        results, wanted = _evaluate(params["branches"][0], operands[1:], how)
        return results, wanted | (operands[0] != 0)
    if _is_branch(equation):
        sides, flags = zip(
            *(_evaluate(b, operands[1:], how) for b in params["branches"]), strict=True
        )

        def chosen(*cases: Any) -> Array:
            return lax.select_n(*vary_together((operands[0], *map(jnp.asarray, cases))))

        return list(map(chosen, *sides)), chosen(*flags)
    if equation.primitive is not lax.scan_p or not is_plain_control(equation):
        return _through_call(equation, operands, how)
    i, n = scan_layout(params)

    def step(carry: tuple[Any, Array], row: Any) -> tuple[Any, Any]:
        results, wanted = _evaluate(params["jaxpr"], [*operands[:i], *carry[0], *row], how)
        return (results[:n], carry[1] | wanted), results[n:]

    start = list(operands[i : i + n]), vary_together((operands, jnp.bool(False)))[1]
    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    (carry, wanted), stacked = lax.scan(step, start, operands[i + n :], **options)
    return [*carry, *stacked], wanted


def _outside(equation: JaxprEqn, operands: Sequence[Any]) -> _Found:
    if equation.primitive is not lax.scan_p:
        return _through_call(equation, operands, _outside)
    results, wanted = _in_loop(equation, operands, hopeful=True)
    if _holds(equation, _is_rare):
        again = lambda: list(_in_loop(equation, operands, hopeful=False)[0])  # noqa: E731
        return lax.cond(wanted, again, lambda: list(results)), False
    return results, False


def _run(function: Callable[..., Any], operands: Sequence[Any], how: Callable[..., Any]) -> _Found:
    traced, closure = Traced.of(function, *operands)
    traced = low(traced)
    return _evaluate(traced.jaxpr, traced.inputs([*closure, *operands]), how)


def straightened(function: Callable[..., list[Array]], *operands: Array) -> list[Array]:
    """`function(*operands)`, with no branch inside a scan. It is for lowering only."""
    return list(_run(function, operands, _outside)[0])
