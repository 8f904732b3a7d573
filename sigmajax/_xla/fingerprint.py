"""A hashable value that is equal for two jaxprs only if they compute the same thing."""

from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sigmajax._xla.switch import fast
from sigmajax._xla.tracing import WITH_RULES, Equation, Jaxpr, is_literal


def fingerprint(jaxpr: Jaxpr, depth: int = 2) -> Hashable:
    """The operations, types and constants of a jaxpr, and its custom rules to `depth`."""
    numbers: dict[Any, int] = {}

    def define(variables: Any) -> Hashable:
        numbers.update({v: len(numbers) + i for i, v in enumerate(variables)})
        return tuple(v.aval for v in variables)

    def use(atoms: Any) -> Hashable:
        return tuple(
            (v.aval, array_contents(v.val)) if is_literal(v) else numbers[v] for v in atoms
        )

    inputs = define([*jaxpr.constvars, *jaxpr.invars])
    steps = tuple(
        (e.primitive, use(e.invars), _settings(jaxpr, e, depth), define(e.outvars))
        for e in jaxpr.eqns
    )
    return inputs, steps, use(jaxpr.outvars)


def array_contents(array: Any) -> Hashable:
    """The fingerprint of an array. One whose value is not known equals nothing."""
    if isinstance(array, jax.core.Tracer) or not hasattr(array, "__array__"):
        return repr(array) if isinstance(array, int | float | complex) else object()
    if jnp.issubdtype(array.dtype, jax.dtypes.prng_key):
        array = jax.random.key_data(array)
    return array.dtype, array.shape, np.asarray(array).tobytes()


def _setting(value: Any, depth: int) -> Hashable:
    """What cannot be compared equals nothing, which costs a compilation and is never wrong."""
    if hasattr(value, "eqns"):
        constants = tuple(map(array_contents, getattr(value, "consts", ())))
        return fingerprint(getattr(value, "jaxpr", value), depth), constants
    if isinstance(value, tuple | list):
        return tuple(_setting(item, depth) for item in value)
    if isinstance(value, np.ndarray | jax.Array):
        return array_contents(value)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _settings(jaxpr: Jaxpr, equation: Equation, depth: int) -> Hashable:
    if fast() and (bodies := fast().bodies_with_rule(equation)) is not None:
        rule = fast().custom_rule(jaxpr, equation) if depth else []
        return object() if rule is None else (_setting(bodies, depth), _setting(rule, depth - 1))
    settings = equation.params.items()
    hidden = not fast() and any(key.startswith("_") for key, _ in settings)
    if hidden or equation.primitive.name in WITH_RULES:
        return object()
    return tuple((key, _setting(value, depth)) for key, value in settings)
