"""Evaluate a jaxpr for several members at once. What they share is computed once.

A loop goes on, and a branch is taken, only if an `active` lane needs it. So a member that has
finished, or that did not take a branch, adds no work.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from sigmajax._xla.derivatives import FORWARD_LIMIT
from sigmajax._xla.fast.lanes.arrays import Wide, apply, is_wide, widened
from sigmajax._xla.fast.parameters import given, is_plain_control
from sigmajax._xla.fast.programs import callee, interpret, is_seldom, low
from sigmajax._xla.fast.unrolled import unroll
from sigmajax._xla.tracing import Traced, batch_sizes, merge, pick, scan_layout


def evaluate(program: Any, operands: Sequence[Any], active: Array) -> list[Any]:
    """The results of a jaxpr, open or closed. Operands and results are `Wide` or shared."""
    return interpret(program, operands, partial(_equation, active=active))


def inlined(traced: Traced, *operands: Array) -> list[Array]:
    """Evaluate a function without lanes, which leaves only its calls replaced by their bodies."""
    return fused(list(operands), jnp.zeros(0, bool), traced=traced, levels=())


def _equation(equation: JaxprEqn, operands: list[Any], active: Array) -> Sequence[Any]:
    primitive, params = equation.primitive, equation.params
    name, shared = primitive.name, not any(map(is_wide, operands))
    if name in ("copy", "stop_gradient") and is_plain_control(equation):
        return operands
    if inner := callee(equation):
        program, used = inner
        return evaluate(program, [operands[i] for i in used], active)
    if name in _CONTROL and is_plain_control(equation) and (not shared or _opened(equation)):
        return _CONTROL[name](operands, active, **params)
    if shared:
        results = primitive.bind(*operands, **primitive.get_bind_params(params))
        return results if primitive.multiple_results else [results]
    if is_seldom(equation):
        return _in_turn(equation, operands, active)
    if written := unroll(equation):
        by = given(written.params["by"], params)
        program = jax.make_jaxpr(by)(*(v.aval for v in equation.invars))
        return [Wide(widened(x, active)) for x in evaluate(program, operands, active)]
    results = apply(equation, operands, active)
    return [Wide(x) for x in (results if primitive.multiple_results else [results])]


def _opened(equation: JaxprEqn) -> bool:
    """Whether to go into control flow that all lanes share. A batch is left to choose its lanes."""
    sizes = batch_sizes(equation.params.get("levels", ()), [v.aval for v in equation.invars])
    tangents = all(isinstance(size, int) and size <= FORWARD_LIMIT for size in sizes)
    return equation.primitive.name != "while" and tangents


def _in_turn(equation: JaxprEqn, operands: list[Any], active: Array) -> list[Wide]:
    """One lane after another. That compiles faster, which counts for more in code seldom run."""

    def member(i: Array, results: list[Array]) -> list[Array]:
        own = (
            lax.dynamic_index_in_dim(x.lanes, i, -1, False) if is_wide(x) else x for x in operands
        )
        pairs = zip(results, equation.primitive.bind(*own, **equation.params), strict=True)
        return [lax.dynamic_update_index_in_dim(ys, y[..., None], i, -1) for ys, y in pairs]

    def following(i: Array | int) -> Array:
        lanes = jnp.arange(len(active))
        return jnp.where(active & (lanes > i), lanes, len(active)).min()

    _, results = lax.while_loop(
        lambda state: state[0] < len(active),
        lambda state: (following(state[0]), member(*state)),
        (following(-1), [x.lanes for x in _zeros([v.aval for v in equation.outvars], active)]),
    )
    return list(map(Wide, results))


def _zeros(types: Sequence[Any], active: Array) -> list[Wide]:
    return [Wide(widened(jnp.zeros((), x.dtype), active, x.shape)) for x in types]


def _reached(program: Any, wide: Sequence[bool]) -> list[bool]:
    """Which results may differ between lanes, given which operands do."""
    jaxpr = getattr(program, "jaxpr", program)
    reached = {id(v) for v, flag in zip(jaxpr.invars, wide, strict=True) if flag}
    for equation in jaxpr.eqns:
        flags = [id(v) in reached for v in equation.invars]
        if any(flags):
            inner, results = callee(equation), equation.outvars
            if inner:
                results = pick(results, _reached(inner[0], [flags[i] for i in inner[1]]))
            reached.update(map(id, results))
    return [id(v) in reached for v in jaxpr.outvars]


def _settled(body: Any, before: list[Any], carry: list[Any], after: list[Any]) -> list[bool]:
    """Which of a loop's carried values come to differ between lanes."""
    wide = list(map(is_wide, carry))
    while True:
        reached = _reached(body, [*map(is_wide, before), *wide, *map(is_wide, after)])
        wider = [a or b for a, b in zip(wide, reached, strict=False)]
        if wider == wide:
            return wide
        wide = wider


def _widen(values: Sequence[Any], flags: Sequence[bool], active: Array) -> list[Any]:
    pairs = zip(values, flags, strict=True)
    return [Wide(widened(x, active)) if flag else x for x, flag in pairs]


def _where(chosen: Array, new: Sequence[Any], old: Sequence[Any], active: Array) -> list[Wide]:
    def select(a: Array, b: Array) -> Wide:
        return Wide(lax.select(widened(Wide(chosen), active, a.shape[:-1]), a, b))

    return [select(widened(a, active), widened(b, active)) for a, b in zip(new, old, strict=True)]


def _scan(operands: list[Any], active: Array, *, jaxpr: Any, **params: Any) -> list[Any]:
    i, n = scan_layout(params)
    constants, carry, rows = operands[:i], operands[i : i + n], operands[i + n :]
    wide = _settled(jaxpr, constants, carry, rows)

    def step(carry: list[Any], row: list[Any]) -> tuple[list[Any], list[Any]]:
        results = evaluate(jaxpr, [*constants, *carry, *row], active)
        return _widen(results[:n], wide, active), results[n:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, _widen(carry, wide, active), rows, **options)
    return [*carry, *stacked]


def _while(
    operands: list[Any],
    active: Array,
    *,
    cond_jaxpr: Any,
    cond_nconsts: int,
    body_jaxpr: Any,
    body_nconsts: int,
) -> list[Any]:
    i, j = cond_nconsts, cond_nconsts + body_nconsts
    for_test, for_body, carry = operands[:i], operands[i:j], operands[j:]
    wide = _settled(body_jaxpr, for_body, carry, [])

    def test(carry: list[Any], active: Array) -> Any:
        return evaluate(cond_jaxpr, [*for_test, *carry], active)[0]

    def body(carry: list[Any], active: Array) -> list[Any]:
        return evaluate(body_jaxpr, [*for_body, *carry], active)

    shape = cond_jaxpr.out_avals[0].shape  # A loop under an inner `vmap` has several tests.
    if not (shape or _reached(cond_jaxpr, [*map(is_wide, for_test), *wide])[0]):
        step = lambda carry: _widen(body(carry, active), wide, active)  # noqa: E731
        return lax.while_loop(partial(test, active=active), step, _widen(carry, wide, active))

    def tested(carry: list[Any], active: Array) -> tuple[list[Any], Array]:
        return carry, active & widened(test(carry, active), active)

    def advance(state: tuple[list[Any], Array]) -> tuple[list[Any], Array]:
        carry, going = state
        active = going.any(range(len(shape)))
        return tested(_where(going, body(carry, active), carry, active), active)

    start = tested(_widen(carry, [True] * len(carry), active), active)
    return lax.while_loop(lambda state: state[1].any(), advance, start)[0]


def _cond(operands: list[Any], active: Array, *, branches: Any, **_: Any) -> list[Any]:
    index, *operands = operands

    def run(branch: Any, wide: Sequence[bool], active: Array) -> list[Any]:
        return _widen(evaluate(branch, operands, active), wide, active)

    if not is_wide(index):
        reached = [_reached(branch, list(map(is_wide, operands))) for branch in branches]
        wide = [any(flags) for flags in zip(*reached, strict=True)]
        return lax.switch(index, [partial(run, branch, wide, active) for branch in branches])

    zeros = partial(_zeros, branches[0].out_avals, active)
    results = zeros()
    for i, branch in enumerate(branches):
        taken = active & (index.lanes == i)
        take = partial(run, branch, [True] * len(results), taken)
        results = _where(taken, lax.cond(taken.any(), take, zeros), results, active)
    return results


def fused(
    operands: list[Any], active: Array, *, traced: Traced, levels: Any, **_: Any
) -> list[Any]:
    """A fused function, whose own batches run in turn."""
    if not levels:
        traced = low(traced)
        return evaluate(traced.jaxpr, traced.inputs(operands), active)

    def member(own: list[Any]) -> list[Any]:
        return fused(merge(own, operands, levels[-1]), active, traced=traced, levels=levels[:-1])

    return lax.map(member, pick(operands, levels[-1]))


_CONTROL: dict[str, Callable[..., list[Any]]] = {
    "cond": _cond,
    "scan": _scan,
    "sigmajax_fused": fused,
    "while": _while,
}
