"""Data frames as inputs. Neither pandas nor polars is imported: they are known by what they do."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._model.cells import CONVERSIONS, Cell, is_frame

_OPERATORS = "add sub mul truediv floordiv mod pow matmul and or xor".split()
_METHODS = [
    *_OPERATORS,
    *(f"r{name}" for name in _OPERATORS),
    *"neg pos abs invert eq ne lt le gt ge bool float int".split(),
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


@dataclass(frozen=True, eq=False)
class _Reason:
    """Why a column is unusable. All are equal, so the text in it makes no code compile."""

    name: str
    cell: Cell

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Reason)

    def __hash__(self) -> int:
        return 0


@jax.tree_util.register_pytree_node_class
class Unusable(_ActsAsArray):
    """Stands for inputs that are not numbers. They do no harm until the model uses them."""

    def __init__(self, name: str, cell: Cell) -> None:
        self._reason = _Reason(name, cell)

    def __jax_array__(self) -> Array:
        name, cell = self._reason.name, self._reason.cell
        raise TypeError(
            f"The model uses {name}, which holds {cell.kind}, such as {cell}. "
            + CONVERSIONS[cell.kind]
        )

    def tree_flatten(self) -> tuple[tuple[()], Any]:
        """It holds no arrays."""
        return (), self._reason

    @classmethod
    def tree_unflatten(cls, reason: _Reason, _: Any) -> "Unusable":
        """The inverse of `tree_flatten`."""
        return cls(reason.name, reason.cell)


def is_unusable(node: Any) -> bool:
    """Whether this is an `Unusable`."""
    return isinstance(node, Unusable)


def _is_name(index: tuple[Any, ...]) -> bool:
    """Whether this is the name of a column in a MultiIndex."""
    return any(isinstance(part, str) for part in index)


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
        if isinstance(index, str) or (isinstance(index, tuple) and _is_name(index)):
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


def is_labelled(value: Any) -> bool:
    """Whether this is a pandas Series with names for an index."""
    indexed = hasattr(value, "iloc") and not is_frame(value)
    return indexed and all(isinstance(label, str) for label in value.index)
