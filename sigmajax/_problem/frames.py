"""Data frames as inputs. Neither pandas nor polars is imported: they are known by what they do."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

_CONVERSIONS = {
    "m": "time spans. Convert it to numbers, as in `column / np.timedelta64(1, 's')`",
    "M": "dates. Convert it to numbers, as in `(column - column.min()) / np.timedelta64(1, 'D')`",
}

_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor".split()
_METHODS = [
    *_OPERATORS,
    *(f"r{name}" for name in _OPERATORS),
    *"neg pos abs invert lt le gt ge".split(),
]


class _ActsAsArray:
    """Hands arithmetic and attributes over to its `__jax_array__`."""

    __array_ufunc__ = None  # So that NumPy leaves `matrix @ u` to it.

    def __jax_array__(self) -> Array:
        raise NotImplementedError

    def __getitem__(self, index: Any) -> Any:
        return self.__jax_array__()[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name not in dir(jax.Array):
            raise AttributeError(name)
        return getattr(self.__jax_array__(), name)


for _name in _METHODS:
    setattr(
        _ActsAsArray,
        f"__{_name}__",
        lambda self, *others, name=f"__{_name}__": getattr(self.__jax_array__(), name)(*others),
    )


@jax.tree_util.register_pytree_node_class
class Unusable(_ActsAsArray):
    """Stands for inputs that are not numbers. They do no harm until the model uses them."""

    def __init__(self, name: str, kind: str) -> None:
        self._about = name, kind

    def __jax_array__(self) -> Array:
        name, kind = self._about
        text = "text or other objects. Convert it to numbers, as in `column == 'treated'`"
        raise TypeError(f"The model uses {name}, which holds {_CONVERSIONS.get(kind, text)}.")

    def __eq__(self, other: object) -> Any:
        return self.__jax_array__()

    __ne__ = __eq__

    def tree_flatten(self) -> tuple[tuple[()], Any]:
        """It holds no arrays."""
        return (), self._about

    @classmethod
    def tree_unflatten(cls, about: Any, _: Any) -> "Unusable":
        """The inverse of `tree_flatten`."""
        return cls(*about)


@jax.tree_util.register_pytree_with_keys_class
class Columns(_ActsAsArray):
    """A frame's columns or, inside a model, one row of them: `u["dt"]`, `u[0]` or `u @ beta`."""

    def __init__(self, names: tuple[Any, ...], columns: Sequence[Any]) -> None:
        self._names, self._columns = names, list(columns)

    def __jax_array__(self) -> Array:
        return jnp.stack(
            [x.__jax_array__() if isinstance(x, Unusable) else x for x in self._columns], -1
        )

    def __getitem__(self, index: Any) -> Any:
        if isinstance(index, str):
            if index not in self._names:
                raise KeyError(f"inputs has no column {index!r}. It has {list(self._names)}.")
            return self._columns[self._names.index(index)]
        if isinstance(index, list) and all(isinstance(name, str) for name in index):
            return Columns(tuple(index), [self[name] for name in index]).__jax_array__()
        if isinstance(index, slice):
            return Columns(self._names[index], self._columns[index]).__jax_array__()
        return self._columns[index] if isinstance(index, int) else super().__getitem__(index)

    def __getattr__(self, name: str) -> Any:
        return self[name] if name[0] != "_" and name in self._names else super().__getattr__(name)

    def __iter__(self) -> Iterator[Any]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def tree_flatten_with_keys(self) -> tuple[list[Any], Any]:
        """The names are static."""
        keys = map(jax.tree_util.DictKey, self._names)
        return list(zip(keys, self._columns, strict=True)), self._names

    @classmethod
    def tree_unflatten(cls, names: Any, columns: Any) -> "Columns":
        """The inverse of `tree_flatten_with_keys`."""
        return cls(names, columns)


def is_columns(node: Any) -> bool:
    """Whether this is a `Columns`."""
    return isinstance(node, Columns)


def named(node: Any) -> dict[Any, Any] | None:
    """The columns of a `Columns` or the items of a dict, by name."""
    if is_columns(node):
        return dict(zip(node._names, node, strict=True))
    return node if isinstance(node, dict) else None


def is_frame(value: Any) -> bool:
    """Whether this is a pandas or polars frame."""
    return hasattr(type(value), "columns") and hasattr(value, "__array__")


def is_labelled(value: Any) -> bool:
    """Whether this is a pandas Series with names for an index."""
    indexed = hasattr(value, "iloc") and not is_frame(value)
    return indexed and all(isinstance(label, str) for label in value.index)


def reading_rows(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function whose last argument is u, with a frame's row as a true array if that will do.

    Only a true array can be given to every function of JAX, and only a `Columns` knows its names.
    """

    def adapted(*args: Any) -> Any:
        *leading, u = args
        if any(map(is_columns, jax.tree.leaves(u, is_columns))):
            with contextlib.suppress(TypeError, IndexError, AttributeError, ValueError):
                return function(
                    *leading,
                    jax.tree.map(
                        lambda x: x.__jax_array__() if is_columns(x) else x, u, is_leaf=is_columns
                    ),
                )
        return function(*args)

    return adapted
