"""A frame's row and a pandas Series of parameters can each be read as an array, or by name.

Only a true array can be given to every function of JAX, and an array knows no names. So the array
is tried first. Where the two readings both run they mean the same, except at a name such as `T` or
`size` that is also an attribute of arrays. Those attributes are watched, and there the name wins.
"""

import contextlib
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array

from sigmajax._problem.frames import Columns, is_columns, is_labelled, named
from sigmajax._xla import READ_BY_JAX, attributes_among, watch

_T = TypeVar("_T")

MISFITS = TypeError, IndexError, AttributeError, ValueError, NotImplementedError
"""What is raised when arguments are not read as their writer meant."""


def _watched(array: Array, names: Any, read: set[str]) -> Array:
    if shared := attributes_among(names, array):
        watch(array, shared, read)
    return array


def ambiguity(argument: str, read: set[str]) -> TypeError:
    """The error for code that needs an array, and reads an attribute that is also a name in it."""
    name = min(read - READ_BY_JAX)
    return TypeError(
        f"{argument} has an entry named {name!r}, and is used as an array, which has an attribute "
        f"of that name too. So `.{name}` is ambiguous. Rename the entry, or pass .to_numpy()."
    )


def either_reading(
    argument: str, as_array: Callable[[set[str]], _T], by_name: Callable[[], _T]
) -> _T:
    """The result of the reading that fits. `as_array` notes the attributes that it reads."""
    read: set[str] = set()
    results = []
    with contextlib.suppress(*MISFITS):
        results.append(as_array(read))
    if not results:
        return by_name()
    if not read:
        return results[0]
    try:
        return by_name()
    except (*MISFITS, KeyError) as error:
        if read <= READ_BY_JAX:
            return results[0]
        raise ambiguity(argument, read) from error


def reading_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function whose last argument is u, with a frame's row in the form that it needs."""

    def adapted(*args: Any) -> Any:
        *leading, u = args

        def as_array(read: set[str]) -> Any:
            def convert(x: Columns | Any) -> Any:
                return _watched(x.__jax_array__(), named(x), read) if is_columns(x) else x

            return function(*leading, jax.tree.map(convert, u, is_leaf=is_columns))

        if any(map(is_columns, jax.tree.leaves(u, is_columns))):
            return either_reading("inputs", as_array, lambda: function(*args))
        return function(*args)

    return adapted


def watching_labels(given: Any, read: set[str]) -> Callable[[Any], Any]:
    """A function that watches, in traced parameters, each array that was `given` as a Series."""
    labels = {path: list(x.index) for path, x in jax.tree.leaves_with_path(given) if is_labelled(x)}

    def watched(path: Any, leaf: Array) -> Array:
        return _watched(leaf, labels[path], read) if path in labels else leaf

    return lambda params: jax.tree.map_with_path(watched, params)
