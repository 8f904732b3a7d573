"""The boundary of a public function: what users pass becomes arrays, and is compiled once."""

import functools
import numbers
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import call_sharded

_F = TypeVar("_F", bound=Callable[..., Any])


def is_array_like(value: Any) -> bool:
    """Whether a leaf holds numbers."""
    if isinstance(value, bool):  # A switch in the user's code.
        return False
    return isinstance(value, numbers.Number | jax.Array) or hasattr(value, "__array__")


def as_array(name: str, value: Any) -> Any:
    """An array from anything array-like. Masked and null entries become NaN."""
    if isinstance(value, jax.Array):
        return value
    try:
        if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value)):
            return jnp.asarray(value)
        if hasattr(value, "isna"):  # pandas
            missing = np.asarray(value.isna())
            array = np.asarray(value)
            array = np.where(missing, np.nan, array) if missing.any() else array
        else:
            masked = np.ma.asarray(value)
            array = np.where(masked.mask, np.nan, masked.data) if masked.mask.any() else masked.data
        array = array.astype(float) if array.dtype == object else array
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.")
    return array


def _is_scalar(value: Any) -> bool:
    return isinstance(value, numbers.Number) or getattr(value, "shape", None) == ()


def is_number_list(value: Any) -> bool:
    """Whether this is a list, or nested lists, of single numbers: an array to its writer."""
    return (
        isinstance(value, list)
        and bool(value)
        and all(is_number_list(item) or _is_scalar(item) for item in value)
    )


def float_type(*trees: Any) -> np.dtype:
    """The type to compute in: the widest float among the arrays. Python numbers do not count."""
    leaves = [x for x in jax.tree.leaves(trees) if not getattr(x, "weak_type", False)]
    types = [x.dtype for x in leaves if isinstance(x, jax.Array | np.ndarray | np.generic)]
    floats = [jax.dtypes.canonicalize_dtype(t) for t in types if jnp.issubdtype(t, jnp.floating)]
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)


def cast(value: Any, dtype: np.dtype) -> Array:
    """An array of exactly this type. A NumPy array stays one until it reaches compiled code."""
    if isinstance(value, jax.Array):
        return value if value.dtype == dtype and not value.weak_type else jnp.asarray(value, dtype)
    return np.asarray(value, dtype)  # type: ignore[return-value]


def check_option(name: str, value: Any, options: tuple[Any, ...]) -> None:
    """Refuse a value that is not among the options."""
    if not (isinstance(value, str | None) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number that is known before the run."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, got {value!r}.")
    return int(value)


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
