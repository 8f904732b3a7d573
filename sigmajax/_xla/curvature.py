"""Hessians of functions that hold a long loop."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._xla.fusion import forward_only, fuse

_ENTRYWISE_LIMIT = 10
"""Up to this size, one forward sweep for each entry is cheap, and compiles in a third the time."""


def hessian_times(
    function: Callable[[Array], Array], z: Array, direction: Array, forward: bool, reverse: bool
) -> Array:
    """The Hessian times a direction, given whether the function allows each mode."""
    if not forward:
        return jax.grad(lambda z: jax.grad(function)(z) @ direction)(z)
    gradient = jax.grad(function) if reverse else jax.jacfwd(function)
    return jax.jvp(gradient, (z,), (direction,))[1]


def hessian(function: Callable[[Array], Array], z: Array, forward: bool, reverse: bool) -> Array:
    """The Hessian, given whether the function allows `forward` and `reverse` mode.

    On a CPU its entries or columns are made in turn, so memory does not grow with their number.
    """
    axes = jnp.eye(len(z), dtype=z.dtype)

    def entry(a: Array, b: Array) -> Array:
        return jax.jvp(lambda z: jax.jvp(forward_only(function), (z,), (a,))[1], (z,), (b,))[1]

    def column(a: Array) -> Array:
        return hessian_times(function, z, a, forward, reverse)

    if reverse and (len(z) > _ENTRYWISE_LIMIT or not forward):
        columns = jax.vmap(fuse(column, in_turn=True))(axes)
        return (columns + columns.T) / 2
    i, j = np.tril_indices(len(z))
    entries = jax.vmap(fuse(entry, in_turn=True))(axes[i], axes[j])
    return jnp.zeros_like(axes).at[i, j].set(entries).at[j, i].set(entries)
