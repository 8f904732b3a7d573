"""Compute everything once.

XLA computes a cheap operation again for each use, and so the whole chain behind it. Here equal
equations are merged, and a result is stored where a chain would otherwise be repeated.
"""

from collections import Counter
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Literal, Primitive, Var
from jax.interpreters.partial_eval import dce_jaxpr

from sigmajax._xla.fast.operations import ELEMENTWISE, VIEWS
from sigmajax._xla.fast.programs import edit_each_jaxpr
from sigmajax._xla.fast.rewrites import STORES, computed, stored
from sigmajax._xla.tracing import size

_WORTH = 4
"""The operations on each element that storing it must save."""


def _identity(atom: Any) -> Any:
    """Equal for the same variable, and for numbers with the same bits."""
    if not isinstance(atom, Literal):
        return atom
    number = size(atom) == 1 and not jnp.issubdtype(atom.aval.dtype, jax.dtypes.extended)  # type: ignore[attr-defined]
    return atom.aval, np.asarray(atom.val).tobytes() if number else id(atom.val)


def _merged(jaxpr: Jaxpr) -> Jaxpr:
    same: dict[Var, Var] = {}
    seen: dict[Any, JaxprEqn] = {}

    def first(atoms: Any) -> list[Any]:
        return [v if isinstance(v, Literal) else same.get(v, v) for v in atoms]

    for equation in jaxpr.eqns:
        operands = first(equation.invars)
        key = equation.primitive, equation.ctx, *map(_identity, operands), *equation.params.items()
        if key not in seen:  # With fresh results, since a repeat may use one that this drops.
            results = [Var(v.aval) for v in equation.outvars]
            seen[key] = equation.replace(invars=operands, outvars=results)
        same.update(zip(equation.outvars, seen[key].outvars, strict=True))
    return jaxpr.replace(eqns=list(seen.values()), outvars=first(jaxpr.outvars))


def _storable(equation: JaxprEqn) -> bool:
    real = (jnp.issubdtype(v.aval.dtype, jnp.floating) for v in equation.outvars)  # type: ignore[attr-defined]
    return equation.primitive.name in ELEMENTWISE and all(real)


def _reads(jaxpr: Jaxpr) -> Counter[int]:
    """How many elements of each variable are read, through whatever cannot be stored."""
    reads = Counter({id(v): size(v) for v in jaxpr.outvars})
    for equation in reversed(jaxpr.eqns):
        name, later = equation.primitive.name, sum(reads[id(v)] for v in equation.outvars)
        through = name in VIEWS or (name in ELEMENTWISE and not _storable(equation))
        reads.update({id(v): later if through else size(v) for v in equation.invars})
    return reads


def _and_store(*operands: Array, original: Primitive, **params: Any) -> Array:
    return stored(original.bind(*operands, **params))


def _staged(jaxpr: Jaxpr) -> Jaxpr:
    reads, equations = _reads(jaxpr), []
    chains: Counter[int] = Counter()  # The operations behind a variable since the last store.
    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if (name in VIEWS or name in ELEMENTWISE) and name not in STORES:
            chain = (name not in VIEWS) + sum(chains[i] for i in set(map(id, equation.invars)))
            count = size(equation.outvars[0])
            repeats = reads[id(equation.outvars[0])] - count
            if _storable(equation) and chain * repeats >= _WORTH * count:
                equation, chain = computed(equation, _and_store) or equation, 0
            chains.update({id(v): chain for v in equation.outvars})
        equations.append(equation)
    return jaxpr.replace(eqns=equations)


def _is_control(equation: JaxprEqn) -> bool:
    return equation.primitive.name in ("cond", "scan", "while")


def in_stages(jaxpr: Jaxpr) -> Jaxpr:
    """A jaxpr in stages, for lowering only. It should hold few calls: they are left as they are."""
    jaxpr, _ = dce_jaxpr(edit_each_jaxpr(jaxpr, _merged, _is_control), True, instantiate=True)
    return edit_each_jaxpr(jaxpr, _staged, _is_control)
