"""Turn the real numbers in a jaxpr into arguments, so that changing one compiles nothing."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Var

from sigmajax._xla.fast.parameters import is_plain_control
from sigmajax._xla.tracing import inner_jaxprs, scan_layout

_Lifted = dict[Var, np.ndarray]


def _is_real(atom: Any) -> bool:
    return isinstance(atom, Literal) and jnp.issubdtype(atom.aval.dtype, jnp.floating)  # type: ignore[attr-defined]


def _bind_control(equation: JaxprEqn, bodies: Sequence[Any], operands: Sequence[Any]) -> Any:
    """Bind a loop or a branch to other bodies. JAX passes in whatever those close over."""
    name, params = equation.primitive.name, equation.params
    if name == "cond":
        return lax.switch(operands[0], bodies, *operands[1:])
    if name == "while":
        i, j = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
        test, body = bodies
        return lax.while_loop(
            lambda carry: test(*operands[:i], *carry)[0],
            lambda carry: body(*operands[i:j], *carry),
            list(operands[j:]),
        )
    i, n = scan_layout(params)

    def step(carry: Any, row: Any) -> Any:
        results = bodies[0](*operands[:i], *carry, *row)
        return results[:n], results[n:]

    options = {key: params[key] for key in ("length", "reverse", "unroll")}
    carry, stacked = lax.scan(step, list(operands[i : i + n]), list(operands[i + n :]), **options)
    return [*carry, *stacked]


def _lift_inside(equation: JaxprEqn, lifted: _Lifted) -> list[JaxprEqn]:
    """The equations for a loop or a branch whose bodies take their numbers from `lifted`."""
    name, params = equation.primitive.name, equation.params
    opens = name in ("cond", "scan", "while") and is_plain_control(equation)
    if not opens or equation.effects or params.get("branches_platforms"):
        return [equation]
    inner = inner_jaxprs(equation)
    if name == "while":
        inner = [getattr(x, "jaxpr", x) for x in (params["cond_jaxpr"], params["body_jaxpr"])]
    bodies, numbers = zip(*map(without_literals, inner), strict=True)
    if not any(numbers) or any(jaxpr.constvars for jaxpr in inner):
        return [equation]

    def rebuilt(own: Any, operands: Any) -> Any:
        run = [partial(jax.core.eval_jaxpr, b, [], *x) for b, x in zip(bodies, own, strict=True)]
        return _bind_control(equation, run, operands)

    types = [[v.aval for v in b.invars[: len(x)]] for b, x in zip(bodies, numbers, strict=True)]
    new = jax.make_jaxpr(rebuilt)(types, [v.aval for v in equation.invars]).jaxpr
    values = [value for own in numbers for value in own]
    made = {v for e in new.eqns for v in e.outvars}
    if new.constvars or len(made.intersection(filter(_is_var, new.outvars))) < len(new.outvars):
        return [equation]  # JAX has passed a result straight through.
    lifted.update(zip(new.invars, values, strict=False))
    outside = [*new.invars[len(values) :], *new.outvars], [*equation.invars, *equation.outvars]
    names = {id(ours): theirs for ours, theirs in zip(*outside, strict=True)}

    def renamed(atoms: Any) -> list[Any]:
        return [names.get(id(atom), atom) for atom in atoms]

    return [e.replace(invars=renamed(e.invars), outvars=renamed(e.outvars)) for e in new.eqns]


def _is_var(atom: Any) -> bool:
    return isinstance(atom, Var)


def without_literals(jaxpr: Jaxpr) -> tuple[Jaxpr, list[np.ndarray]]:
    """Make leading arguments of the real scalars, but for exponents, which XLA simplifies."""
    lifted: _Lifted = {}

    def lift(atom: Any) -> Any:
        if not _is_real(atom):
            return atom
        variable = Var(atom.aval)
        lifted[variable] = np.asarray(atom.val, atom.aval.dtype)
        return variable

    equations = [
        e.replace(invars=list(map(lift, e.invars)))
        if e.primitive is not lax.pow_p and any(map(_is_real, e.invars))
        else e
        for equation in jaxpr.eqns
        for e in _lift_inside(equation, lifted)
    ]
    results = list(map(lift, jaxpr.outvars))
    jaxpr = jaxpr.replace(eqns=equations, invars=[*lifted, *jaxpr.invars], outvars=results)
    return jaxpr, list(lifted.values())
