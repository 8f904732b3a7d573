"""Compute together the sines and cosines that do not depend on each other.

Each polynomial of `trigonometry.py` is a hundred operations to compile. One long loop for a whole
group compiles as soon as a short loop for one of them, and vectorises better.
"""

from collections import Counter, defaultdict
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import mlir

from sigmajax._xla.fast.parameters import sets_only
from sigmajax._xla.fast.programs import edit_each_jaxpr, is_seldom
from sigmajax._xla.fast.rewrites import has_polynomial, stored
from sigmajax._xla.fast.trigonometry import sine
from sigmajax._xla.sharding import vary_together
from sigmajax._xla.tracing import size


def _in_one_loop(*angles: Array, sines: int) -> list[Array]:
    """The sines of so many of the arrays, and the cosines of the rest."""
    ends = np.cumsum([0, *(x.size for x in angles)])
    joined = stored(jnp.concatenate([x.ravel() for x in vary_together(angles)]))
    cosine = jnp.arange(len(joined), dtype=joined.dtype) >= ends[sines]
    parts = jnp.split(sine(joined, cosine), ends[1:-1])
    return [part.reshape(x.shape) for part, x in zip(parts, angles, strict=True)]


_sines = Primitive("sines")
_sines.multiple_results = True
_sines.def_abstract_eval(lambda *angles, sines: list(angles))
mlir.register_lowering(_sines, mlir.lower_fun(_in_one_loop))


def _is_sine(equation: JaxprEqn) -> bool:
    named = equation.primitive.name in ("sin", "cos") and sets_only(equation, ())
    known_size = named and size(equation.invars[0]) < np.inf  # An export may leave it open.
    return known_size and has_polynomial(equation.invars[0].aval)


def _as_one(group: list[JaxprEqn]) -> JaxprEqn:
    group = sorted(group, key=lambda e: e.primitive.name == "cos")
    return group[0].replace(
        primitive=_sines,
        invars=[e.invars[0] for e in group],
        outvars=[e.outvars[0] for e in group],
        params={"sines": sum(e.primitive.name == "sin" for e in group)},
    )


def _grouped(jaxpr: Jaxpr) -> Jaxpr:
    """An equation's round is the most sines that lie, one after another, on a path to it."""
    ready_in: Counter[int] = Counter()
    sines: Any = defaultdict(list)
    others: Any = defaultdict(list)
    for equation in jaxpr.eqns:
        own = max((ready_in[id(v)] for v in equation.invars), default=0)
        (sines if _is_sine(equation) else others)[own].append(equation)
        ready_in.update({id(v): own + _is_sine(equation) for v in equation.outvars})
    if not sines:
        return jaxpr
    rounds = [[*others[i], _as_one(sines[i])] for i in range(len(sines))] + [others[len(sines)]]
    return jaxpr.replace(eqns=[equation for each in rounds for equation in each])


def with_sines_grouped(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with its sines grouped, for lowering only."""
    return edit_each_jaxpr(jaxpr, _grouped, lambda equation: not is_seldom(equation))
