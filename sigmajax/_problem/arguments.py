"""Parameters and other pytrees that users pass, as arrays of one type."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.checks import as_array, float_type
from sigmajax._xla import is_traced


def is_array_like(value: Any) -> bool:
    """Whether a leaf holds numbers."""
    if isinstance(value, bool):  # A switch in the user's code.
        return False
    return isinstance(value, numbers.Number | jax.Array) or hasattr(value, "__array__")


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def is_number_list(value: Any) -> bool:
    """Whether this is a list, or nested lists, of single numbers: an array to its writer."""
    return (
        isinstance(value, list)
        and bool(value)
        and all(is_number_list(item) or _is_scalar(item) for item in value)
    )


def cast(value: Any, dtype: np.dtype) -> Array:
    """An array of exactly this type. A NumPy array stays one until it reaches compiled code."""
    if isinstance(value, jax.Array) and value.dtype == dtype and not value.weak_type:
        return value
    if is_traced(value):
        return jnp.asarray(value, dtype)
    return np.asarray(value, dtype)  # type: ignore[return-value]


@jax.tree_util.register_static
class Static:
    """A value that `jit` does not trace. Equal values, or the same object, share a compilation."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key


def freeze(tree: Any) -> Any:
    """Hide every leaf that is not a number from JAX."""
    return jax.tree.map(lambda x: x if is_array_like(x) else Static(x), tree)


def thaw(tree: Any) -> Any:
    """The inverse of `freeze`."""
    is_static = lambda x: isinstance(x, Static)  # noqa: E731
    return jax.tree.map(lambda x: x.value if is_static(x) else x, tree, is_leaf=is_static)


def as_params(params: Any, *others: Any) -> tuple[Any, np.dtype]:
    """Frozen parameters as float arrays, and the type that they and `others` call for."""

    def is_leaf(node: Any) -> bool:
        return node is not params and is_number_list(node)

    def convert(leaf: Any) -> Any:
        return as_array("params", leaf) if hasattr(leaf, "__array__") else leaf

    arrays = jax.tree.map(convert, params)
    dtype = float_type(arrays, others)
    params = arrays

    def to_float(leaf: Any) -> Any:
        numeric = is_array_like(leaf) or isinstance(leaf, list)
        return cast(as_array("params", leaf), dtype) if numeric else leaf

    return freeze(jax.tree.map(to_float, params, is_leaf=is_leaf)), dtype


def shape_of(x: Any, leading: int = 0) -> jax.ShapeDtypeStruct:
    """The shape and type that x will have in JAX, less its `leading` axes."""
    dtype = jax.dtypes.canonicalize_dtype(x.dtype, allow_extended_dtype=True)
    return jax.ShapeDtypeStruct(x.shape[leading:], dtype)
