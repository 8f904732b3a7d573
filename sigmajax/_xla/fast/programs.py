"""Editing and evaluating jaxprs."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax._src.interpreters.partial_eval import lower_jaxpr2
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

from sigmajax._xla.effort import SELDOM
from sigmajax._xla.fast.parameters import is_plain_control
from sigmajax._xla.tracing import WITH_RULES, Traced, pick


def _map_jaxprs(item: Any, change: Callable[[Jaxpr], Jaxpr]) -> Any:
    """Apply `change` to a jaxpr, or to those in an equation's parameter."""
    if isinstance(item, Jaxpr):
        return change(item)
    if isinstance(item, ClosedJaxpr):
        return item.replace(jaxpr=change(item.jaxpr))
    if type(item) is tuple or type(item).__name__ == "_LinearSolveTuple":
        return getattr(item, "_make", tuple)(_map_jaxprs(part, change) for part in item)
    return item


def _inside(equation: JaxprEqn, change: Callable[[Jaxpr], Jaxpr]) -> JaxprEqn:
    """The equation with `change` applied to its jaxprs. It is the same object if they are."""
    changed = []

    def noted(jaxpr: Jaxpr) -> Jaxpr:
        changed.append((new := change(jaxpr)) is not jaxpr)
        return new

    params = {key: _map_jaxprs(value, noted) for key, value in equation.params.items()}
    return equation.replace(params=params) if any(changed) else equation


def _with_equations(jaxpr: Jaxpr, equations: list[JaxprEqn]) -> Jaxpr:
    """A jaxpr that has not changed stays the same object, by which JAX knows it in its caches."""
    same = all(new is old for new, old in zip(equations, jaxpr.eqns, strict=True))
    return jaxpr if same else jaxpr.replace(eqns=equations)


def edit(item: Any, change: Callable[[JaxprEqn], JaxprEqn | None]) -> Any:
    """Apply `change` to the equations in a jaxpr or parameter, and inside those it declines."""

    def visit(jaxpr: Jaxpr) -> Jaxpr:
        return _with_equations(jaxpr, [change(e) or _inside(e, visit) for e in jaxpr.eqns])

    return _map_jaxprs(item, visit)


def edit_each_jaxpr(
    jaxpr: Jaxpr,
    change: Callable[[Jaxpr], Jaxpr],
    inside: Callable[[JaxprEqn], bool] = lambda equation: True,
) -> Jaxpr:
    """Apply `change` to a jaxpr and, innermost first, to those `inside` its equations."""

    def visit(jaxpr: Jaxpr) -> Jaxpr:
        equations = [_inside(e, visit) if inside(e) else e for e in jaxpr.eqns]
        return change(_with_equations(jaxpr, equations))

    return visit(jaxpr)


def is_seldom(equation: JaxprEqn) -> bool:
    """Whether this is a call that is better compiled quickly than well."""
    return equation.params.get("name") == SELDOM


def low(traced: Traced) -> Traced:
    """With the operations written out that JAX 0.12 hides in some, such as `searchsorted`."""
    if not traced.jaxpr.is_high:
        return traced
    closed = lower_jaxpr2(ClosedJaxpr(traced.jaxpr, []))
    inputs = [*closed.jaxpr.constvars, *closed.jaxpr.invars]
    jaxpr = closed.jaxpr.replace(constvars=[], invars=inputs)
    return replace(traced, jaxpr=jaxpr, constants=[*closed.consts, *traced.constants])


def split(traced: Traced, varying: Sequence[bool]) -> tuple[Traced, Traced]:
    """The part that takes no `varying` operand, and the rest, which takes its results last."""
    jaxpr = traced.jaxpr
    tainted = set(pick(pick(jaxpr.invars, [x is None for x in traced.constants]), varying))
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
        replace(traced, jaxpr=common, constants=pick(traced.constants, steady)),
        replace(traced, jaxpr=rest, constants=traced.constants + [None] * len(shared)),
    )


def hoist(traced: Traced, count: int) -> tuple[Traced, Traced]:
    """`split` after the first `count` operands. The rest takes what is shared next to those."""
    inputs = traced.jaxpr.invars
    common, rest = split(traced, [i >= count for i in range(len(inputs))])
    order = [*inputs[:count], *rest.jaxpr.invars[len(inputs) :], *inputs[count:]]
    return common, replace(rest, jaxpr=rest.jaxpr.replace(invars=order))


def bodies_with_rule(equation: JaxprEqn) -> list[Any] | None:
    """The jaxprs of an equation that also has a custom rule, or None if it has no such rule."""
    params = equation.params
    if type(params.get("_prim")).__name__ == "CustomRoot":  # As JAX 0.12 writes one.
        params = params["_prim"].params
    elif equation.primitive.name not in WITH_RULES:
        return None
    return [value for value in params.values() if hasattr(value, "eqns")]


def custom_rule(jaxpr: Jaxpr, equation: JaxprEqn) -> list[Any] | None:
    """The jaxprs that an equation's custom rule gives, or None if it gives none.

    A rule that raises is tried on each operand alone, and what it raises there stands for a jaxpr.
    A rule for `vmap` is always tried so too, since it is told which operands are batched.
    """
    variables: list[Any] = [Var(atom.aval) for atom in equation.invars]
    alone = jaxpr.replace(
        constvars=[],
        invars=variables,
        eqns=[equation.replace(invars=variables)],
        outvars=equation.outvars,
    )
    types, name = [v.aval for v in variables], equation.primitive.name
    is_batching = name == "custom_vmap_call"
    movable = [
        i
        for i in range(equation.params.get("num_consts", 0), len(types))
        if is_batching or _is_inexact(types[i])
    ]

    def probe(moving: list[int]) -> Any:
        def transformed(operands: list[Any], tangents: Any, cotangents: Any) -> Any:
            def call(chosen: dict[int, Any]) -> Any:
                merged = (dict(enumerate(operands)) | chosen).values()
                results = jax.core.eval_jaxpr(alone, [], *merged)
                return results if is_batching else list(filter(_is_inexact, results))

            chosen = {i: operands[i] for i in moving}
            if is_batching:
                return jax.vmap(call)({i: jnp.stack([x, tangents[i]]) for i, x in chosen.items()})
            if name != "custom_vjp_call":
                return jax.jvp(call, (chosen,), (tangents,))
            results, pull_back = jax.vjp(call, chosen)
            return results, pull_back(cotangents)

        results = [v.aval for v in equation.outvars if _is_inexact(v.aval)]
        try:
            rule = jax.make_jaxpr(transformed)(types, {i: types[i] for i in moving}, results)
            return lower_jaxpr2(rule) if rule.jaxpr.is_high else rule
        except Exception as error:  # It is raised again if the rule is ever asked for the same.
            return repr(error)

    found = [probe(movable)] if movable else []
    if len(movable) > 1 and (is_batching or isinstance(found[0], str)):
        found += [probe([i]) for i in movable]
    return None if found and all(isinstance(x, str) for x in found) else found


def _is_inexact(x: Any) -> bool:
    return bool(jnp.issubdtype(x.dtype, jnp.inexact))


_CALLS = """
    checkpoint closed_call custom_jvp_call custom_vjp_call custom_vmap_call eval_jaxpr jit remat2
""".split()


def callee(equation: JaxprEqn) -> tuple[Any, Sequence[int]] | None:
    """If the equation only calls a jaxpr on the CPU: that, and the operands that it passes.

    A call that is seldom made is left whole.
    """
    name, params, count = equation.primitive.name, equation.params, len(equation.invars)
    if not is_plain_control(equation):
        return None
    if name in _CALLS and not is_seldom(equation):
        return next(params[k] for k in ("jaxpr", "call_jaxpr", "call") if k in params), range(count)
    if name == "custom_linear_solve":
        lengths = params["const_lengths"]
        first = lengths.matvec + lengths.vecmat
        used = [*range(first, first + lengths.solve), *range(sum(lengths), count)]
        return params["jaxprs"].solve, used
    if name == "cond" and (platforms := params.get("branches_platforms")):
        first = next(i for i, names in enumerate(platforms) if names is None or "cpu" in names)
        return params["branches"][first], range(1, count)
    return None


def interpret(
    program: Any, operands: Sequence[Any], rule: Callable[[JaxprEqn, list[Any]], Sequence[Any]]
) -> list[Any]:
    """The results of a jaxpr, open or closed, if `rule` gives those of each equation."""
    jaxpr = getattr(program, "jaxpr", program)
    values = dict(zip(jaxpr.constvars, getattr(program, "consts", ()), strict=True))
    values.update(zip(jaxpr.invars, operands, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for equation in jaxpr.eqns:
        with equation.ctx.manager:
            values.update(zip(equation.outvars, rule(equation, read(equation.invars)), strict=True))
    return read(jaxpr.outvars)
