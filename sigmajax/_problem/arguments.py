"""The boundary of a public function: what users pass becomes arrays, and is compiled once."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._xla import call_sharded

_F = TypeVar("_F", bound=Callable[..., Any])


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
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype and not value.weak_type else jnp.asarray(value, dtype)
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


def compiled(function: _F) -> _F:
    """`jit`, with the keyword-only arguments static."""
    code = function.__code__
    static = code.co_varnames[code.co_argcount : code.co_argcount + code.co_kwonlyargcount]

    @functools.wraps(function)
    def body(*args: Any, **options: Any) -> Any:
        return call_sharded(functools.partial(function, **options), *args)

    return jax.jit(body, static_argnames=static)  # type: ignore[return-value]


def known(flag: Any) -> bool:
    """Whether a flag is true and can be seen to be, as it cannot under `jit` or `vmap`."""
    try:
        return bool(flag)
    except jax.errors.ConcretizationTypeError:
        return False
