"""Derivatives that are absent in one differentiation, or that do not exist."""

from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero
from jax.flatten_util import ravel_pytree

_T = TypeVar("_T")


@jax.custom_jvp
def _held(variable: Array, x: Array) -> Array:
    return x


def _no_change(operands: Any, tangents: Any) -> Any:
    (variable, x), is_own = operands, not isinstance(tangents[0], SymbolicZero)
    return x if is_own else _held(variable, x), SymbolicZero(jax.typeof(x).to_tangent_aval())


_held.defjvp(_no_change, symbolic_zeros=True)


def constant_in(variable: Array, tree: _T) -> _T:
    """`stop_gradient` that ends with the differentiation in `variable`.

    So the result of that can itself be differentiated, with the tree free to change.
    """
    return jax.tree.map(lambda x: _held(variable, x), tree)


def nan_unless(exists: Any, tangents: _T) -> _T:
    """Tangents, or NaN in their place. In reverse mode one that is never used spoils no other."""
    vector, unravel = ravel_pytree(tangents)
    whole = jax.tree.map(lambda flag, x: jnp.broadcast_to(flag, x.shape), exists, tangents)
    flags = ravel_pytree(whole)[0]

    def forward(_: Any, x: Array) -> Array:
        return jnp.where(flags, x, jnp.nan)

    def reverse(_: Any, x: Array) -> Array:
        return jnp.where(flags | (x == 0), x, jnp.nan)

    # The one public way to give a linear map a transpose of its own that `vmap` can take.
    return unravel(lax.custom_linear_solve(lambda x: x, vector, forward, reverse))
