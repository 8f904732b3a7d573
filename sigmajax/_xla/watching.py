"""Tell which attributes of a traced array are read."""

from collections.abc import Collection
from typing import Any

import jax
from jax import Array

READ_BY_JAX = frozenset(["aval", "dtype", "ndim", "shape", "val"])
"""JAX reads these of any operand, so reading them says nothing of what the user wrote."""


def attributes_among(names: Collection[Any], array: Array) -> set[str]:
    """The names that are also attributes of the array."""
    return {*dir(jax.Array), *dir(array), *dir(jax.typeof(array))}.intersection(names)


def watch(array: Array, names: Collection[str], read: set[str]) -> None:
    """From now on, add to `read` each of these attributes that is read of the array.

    The array must be the caller's own. One that cannot be watched counts as read by JAX alone.
    """
    kind = type(array)

    def noted(self: Any, name: str) -> Any:
        read.update({name}.intersection(names))
        return kind.__getattribute__(self, name)

    if isinstance(array, jax.core.Tracer):
        array.__class__ = type(kind.__name__, (kind,), {"__slots__": (), "__getattribute__": noted})
    else:
        read.update(READ_BY_JAX)
