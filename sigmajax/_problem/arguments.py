"""Parameters and other pytrees that users pass, as arrays of one type."""

import copy
import dataclasses
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.checks import as_array, float_type
from sigmajax._problem.frames import is_labelled
from sigmajax._xla import Static, is_traced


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


def freeze(tree: Any) -> Any:
    """Hide every leaf that is not a number from JAX."""
    return jax.tree.map(lambda x: x if is_array_like(x) else Static(x), tree)


def thaw(tree: Any) -> Any:
    """The inverse of `freeze`, and of `with_fields`."""

    def restore(node: Any) -> Any:
        if isinstance(node, _Fields):
            return node.instance()
        return node.value if isinstance(node, Static) else node

    return jax.tree.map(restore, tree, is_leaf=lambda node: isinstance(node, Static | _Fields))


@jax.tree_util.register_pytree_with_keys_class
class _Fields:
    """A plain dataclass as a pytree. Its whole numbers are static, unless it calls them floats."""

    def __init__(self, template: Static, names: tuple[str, ...], values: Sequence[Any]) -> None:
        self.template, self.names, self.values = template, names, values

    @classmethod
    def of(cls, node: Any) -> Any:
        if not dataclasses.is_dataclass(node) or isinstance(node, type):
            return node
        values = {
            part.name: jax.tree.map(cls.of, getattr(node, part.name))
            for part in dataclasses.fields(node)
            if not isinstance(getattr(node, part.name), int) or "float" in str(part.type)
        }
        return cls(Static(node), tuple(values), list(values.values()))

    def instance(self) -> Any:
        new = copy.copy(self.template.value)
        for name, value in zip(self.names, self.values, strict=True):
            object.__setattr__(new, name, thaw(value))
        return new

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        keys = map(jax.tree_util.GetAttrKey, self.names)
        return list(zip(keys, self.values, strict=True)), (self.template, self.names)

    @classmethod
    def tree_unflatten(cls, fixed: Any, values: Any) -> "_Fields":
        return cls(*fixed, values)  # type: ignore[call-arg]


@jax.tree_util.register_pytree_with_keys_class
class Labelled(dict):
    """The entries of a pandas Series, by name or as attributes."""

    def __getattribute__(self, name: str) -> Any:
        """An entry comes before a method of the same name, such as `values`."""
        return self[name] if name in self else super().__getattribute__(name)

    def __reduce__(self) -> tuple[Any, ...]:
        return Labelled, (list(dict.items(self)),)

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        """In the order of the Series."""
        return [(jax.tree_util.DictKey(name), self[name]) for name in self], tuple(self)

    @classmethod
    def tree_unflatten(cls, names: Any, values: Any) -> "Labelled":
        """The inverse of `tree_flatten_with_keys`."""
        return cls(zip(names, values, strict=True))


def by_label(params: Any) -> Any:
    """The parameters with each pandas Series of named entries as a mapping, or None without one."""
    if not any(map(is_labelled, jax.tree.leaves(params))):
        return None
    return jax.tree.map(lambda x: Labelled(x.items()) if is_labelled(x) else x, params)


def with_fields(params: Any) -> Any:
    """Parameters to estimate. Without any other number, those of a plain dataclass count."""
    if any(map(is_array_like, jax.tree.leaves(params))):
        return params
    return jax.tree.map(_Fields.of, params)


def as_params(params: Any, *others: Any) -> tuple[Any, np.dtype]:
    """Frozen parameters as float arrays, and the type that they and `others` call for."""

    def is_leaf(node: Any) -> bool:
        return node is not params and is_number_list(node)

    def convert(path: Any, leaf: Any) -> Any:
        is_array = hasattr(leaf, "__array__") or isinstance(leaf, complex)
        return as_array(f"params{jax.tree_util.keystr(path)}", leaf) if is_array else leaf

    params = jax.tree.map_with_path(convert, params)
    dtype = float_type(params, others)

    def to_float(leaf: Any) -> Any:
        numeric = is_array_like(leaf) or isinstance(leaf, list)
        return cast(as_array("params", leaf), dtype) if numeric else leaf

    return freeze(jax.tree.map(to_float, params, is_leaf=is_leaf)), dtype
