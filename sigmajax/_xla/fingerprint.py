"""A hashable value that is equal for two jaxprs only if they compute the same thing."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Var

_WITH_RULES = ("custom_jvp_call", "custom_vjp_call", "custom_vmap_call")
"""These hold Python functions that have yet to be traced."""


def fingerprint(jaxpr: Jaxpr, depth: int = 2) -> Hashable:
    """The operations, types and constants of a jaxpr, and its custom derivatives to `depth`."""
    numbers: dict[Var, int] = {}

    def define(variables: Any) -> Hashable:
        numbers.update({v: len(numbers) + i for i, v in enumerate(variables)})
        return tuple(v.aval for v in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (v.aval, array_contents(v.val)) if isinstance(v, Literal) else numbers[v] for v in atoms
        )

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (e.primitive, use(e.invars), _settings(jaxpr, e, depth), define(e.outvars))
        for e in jaxpr.eqns
    )
    return inputs, steps, use(jaxpr.outvars)


def array_contents(array: Any) -> Hashable:
    """The same for an array. One whose value is not known equals nothing."""
    if isinstance(array, jax.core.Tracer) or not hasattr(array, "__array__"):
        return repr(array) if isinstance(array, int | float | complex) else object()
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.dtype, array.shape, np.asarray(array).tobytes()


def _setting(value: Any, depth: int) -> Hashable:
    """What cannot be compared equals nothing, which costs a compilation and is never wrong."""
    if isinstance(value, ClosedJaxpr):
        return fingerprint(value.jaxpr, depth), tuple(map(array_contents, value.consts))
    if isinstance(value, Jaxpr):
        return fingerprint(value, depth)
    if isinstance(value, tuple | list):
        return tuple(_setting(item, depth) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return array_contents(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _settings(jaxpr: Jaxpr, equation: JaxprEqn, depth: int) -> Hashable:
    params, name = equation.params, equation.primitive.name
    if name not in _WITH_RULES:
        return tuple((key, _setting(value, depth)) for key, value in params.items())
    bodies = [value for value in params.values() if isinstance(value, Jaxpr | ClosedJaxpr)]
    derivative = _derivative(jaxpr, equation) if depth and name != "custom_vmap_call" else None
    return _setting(bodies, depth), _setting(derivative, depth - 1)


def _derivative(jaxpr: Jaxpr, equation: JaxprEqn) -> Any:
    """The jaxpr of an equation's custom rule, or None if it has no derivative."""
    variables = [Var(atom.aval) for atom in equation.invars]
    alone = jaxpr.replace(
        constvars=[],
        invars=variables,
        eqns=[equation.replace(invars=variables)],
        outvars=equation.outvars,
    )
    shapes: list[Any] = [v.aval for v in variables]
    moving = [
        i
        for i, shape in enumerate(shapes)
        if i >= equation.params["num_consts"] and jnp.issubdtype(shape.dtype, jnp.inexact)
    ]

    def differentiate(*operands: Any) -> Any:
        def call(chosen: dict[int, Any]) -> Any:
            results = jax.core.eval_jaxpr(alone, [], *(dict(enumerate(operands)) | chosen).values())
            return [y for y in results if jnp.issubdtype(y.dtype, jnp.inexact)]

        chosen = {i: operands[i] for i in moving}
        if equation.primitive.name == "custom_jvp_call":
            return jax.jvp(call, (chosen,), (chosen,))
        results, pull_back = jax.vjp(call, chosen)
        return pull_back(results)

    try:
        return jax.make_jaxpr(differentiate)(*shapes)
    except Exception:  # It is raised again if a derivative is ever asked for.
        return None
