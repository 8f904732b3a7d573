"""A rewrite applies only if it understands every parameter of the equation.

JAX may give a familiar primitive another meaning through a parameter, as `x.at[i].apply(g)` does to
a scatter. So a rewrite lists what it understands, and an equation that sets anything else is left.
"""

import functools
import inspect
from collections.abc import Callable, Collection
from typing import Any

from jax.extend.core import JaxprEqn


def sets_only(equation: JaxprEqn, names: Collection[str]) -> bool:
    """Whether every other parameter is None or empty."""
    others = (value for name, value in equation.params.items() if name not in names)
    return all(value is None or (type(value) is tuple and not value) for value in others)


@functools.cache
def _keywords(function: Callable[..., Any]) -> frozenset[str] | None:
    parameters = inspect.signature(function).parameters.values()
    if any(p.kind is p.VAR_KEYWORD for p in parameters):
        return None
    return frozenset(p.name for p in parameters if p.kind is p.KEYWORD_ONLY)


def understands(function: Callable[..., Any], equation: JaxprEqn) -> bool:
    """`sets_only`, for a function whose keyword-only arguments are the list.

    One that takes `**params` must hand them all to the primitive itself.
    """
    names = _keywords(function)
    return names is None or sets_only(equation, names)


def given(function: Callable[..., Any], params: dict[str, Any]) -> Callable[..., Any]:
    """The function, with those of the parameters that it takes."""
    names = _keywords(function)
    taken = {name: value for name, value in params.items() if names is None or name in names}
    return functools.partial(function, **taken)


_CONTROL = {
    "checkpoint remat2": "jaxpr differentiated policy prevent_cse",
    "closed_call eval_jaxpr": "call_jaxpr jaxpr",
    "custom_jvp_call": "call_jaxpr jvp_jaxpr_fun num_consts symbolic_zeros",
    "custom_vjp_call": "call_jaxpr bwd fwd_jaxpr_thunk num_consts out_trees symbolic_zeros",
    "custom_vmap_call": "call in_tree out_tree rule",
    "custom_linear_solve": "jaxprs const_lengths",
    "jit": """jaxpr name compiler_options_kvs ctx_mesh donated_invars in_layouts in_shardings inline
        keep_unused out_layouts out_shardings""",
    "cond": "branches branches_platforms",
    "scan": "jaxpr length reverse unroll num_carry num_consts ft_in ft_out",
    "while": "body_jaxpr body_nconsts cond_jaxpr cond_nconsts",
    "sigmajax_fused": "traced levels in_turn scalar",
    "copy stop_gradient": "",
}
_UNDERSTOOD = {name: v.split() for names, v in _CONTROL.items() for name in names.split()}


def is_plain_control(equation: JaxprEqn) -> bool:
    """Whether this is a call, a branch or a loop that may be taken apart."""
    name = equation.primitive.name
    return name in _UNDERSTOOD and sets_only(equation, _UNDERSTOOD[name])
