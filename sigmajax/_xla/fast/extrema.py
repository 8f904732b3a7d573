"""Keep the derivatives of `max` and `min` right.

JAX finds them by looking for the operand that equals the result. XLA may compute that operand
once for the result and again for the comparison, and fuse a multiply-add in only one of the two.
Then nothing is equal, and the derivative is wrong or NaN. So such an operand is stored.
"""

from typing import Any

import jax.numpy as jnp
from jax import lax
from jax.extend.core import Jaxpr, JaxprEqn, Var

from sigmajax._xla.fast.programs import edit_each_jaxpr
from sigmajax._xla.fast.rewrites import computed, stored

_EXTREMA = "max", "min", "reduce_max", "reduce_min"


def _real_operands(jaxpr: Jaxpr, names: tuple[str, ...]) -> set[Any]:
    operands: Any = (v for e in jaxpr.eqns if e.primitive.name in names for v in e.invars)
    variables: Any = (v for v in operands if isinstance(v, Var))
    return {v for v in variables if jnp.issubdtype(v.aval.dtype, jnp.floating)}


def _store_operands(jaxpr: Jaxpr) -> Jaxpr:
    at_risk = _real_operands(jaxpr, _EXTREMA) & _real_operands(jaxpr, ("eq",))
    copies: dict[int, Var] = {}
    equations: list[Any] = []

    def copy_of(atom: Any, user: JaxprEqn) -> Any:
        if isinstance(atom, Var) and atom in at_risk and id(atom) not in copies:
            copies[id(atom)] = Var(atom.aval)
            copy = user.replace(
                primitive=lax.copy_p, invars=[atom], outvars=[copies[id(atom)]], params={}
            )
            equations.append(computed(copy, stored))
        return copies.get(id(atom), atom)

    for equation in jaxpr.eqns:
        if equation.primitive.name in (*_EXTREMA, "eq"):
            equation = equation.replace(invars=[copy_of(v, equation) for v in equation.invars])
        equations.append(equation)
    return jaxpr.replace(eqns=equations) if at_risk else jaxpr


def with_extrema_stored(jaxpr: Jaxpr) -> Jaxpr:
    """The jaxpr with such operands stored, for lowering only."""
    return edit_each_jaxpr(jaxpr, _store_operands)
