"""The primitive behind `tangent_only`, and the removal of the work whose result it makes zero."""

from typing import Any

import jax.numpy as jnp
from jax import Array
from jax.extend.core import Jaxpr, JaxprEqn, Primitive
from jax.interpreters import ad, batching, mlir
from jax.interpreters.partial_eval import dce_jaxpr

from sigmajax._xla.fast.operations import VIEWS
from sigmajax._xla.fast.programs import edit_each_jaxpr

_tangent_only = Primitive("tangent_only")
_tangent_only.def_impl(jnp.zeros_like)
_tangent_only.def_abstract_eval(lambda x: x)
ad.defjvp(_tangent_only, lambda tangent, _: tangent)
batching.defvectorized(_tangent_only)
mlir.register_lowering(_tangent_only, mlir.lower_fun(jnp.zeros_like, multiple_results=False))

_zeros = Primitive("zeros")
_zeros.def_abstract_eval(lambda *, aval: aval)
mlir.register_lowering(
    _zeros, mlir.lower_fun(lambda *, aval: jnp.zeros(aval.shape, aval.dtype), False)
)

_PRODUCTS = "dot_general", "mul"
_LINEAR = VIEWS | {"add", "add_any", "concatenate", "neg", "sub"}


def tangent_only(x: Array) -> Array:
    """Zeros, with the derivatives of x."""
    return _tangent_only.bind(x)


def _with_zeros_folded(jaxpr: Jaxpr) -> Jaxpr:
    zero: set[int] = set()

    def folded(equation: JaxprEqn) -> JaxprEqn:
        name, flags = equation.primitive.name, [id(v) in zero for v in equation.invars]
        follows = any(flags) if name in _PRODUCTS else name in _LINEAR and all(flags)
        if len(equation.outvars) != 1 or not (follows or equation.primitive is _tangent_only):
            return equation
        zero.add(id(result := equation.outvars[0]))
        params: Any = {"aval": result.aval}
        return equation.replace(primitive=_zeros, invars=[], params=params)

    equations = list(map(folded, jaxpr.eqns))
    return jaxpr.replace(eqns=equations) if zero else jaxpr


def pruned(jaxpr: Jaxpr) -> Jaxpr:
    """Without what only a further derivative would have read, so it is for lowering alone."""
    folded = edit_each_jaxpr(jaxpr, _with_zeros_folded)
    return jaxpr if folded is jaxpr else dce_jaxpr(folded, True, instantiate=True)[0]
