"""Turn what a user wrote into arrays of the right shape, or say what is wrong with it."""

import sys
import warnings
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.cells import CONVERSIONS, Cell, first_non_number, is_null
from sigmajax._xla import callers_settings, is_traced
from sigmajax.noise._gaussian import NonAdditive

_NOT_TRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


def _with_nan(value: Any) -> np.ndarray:
    """A NumPy array, with NaN for what is masked or null at any depth."""
    if isinstance(value, list | tuple) and not all(isinstance(x, int | float) for x in value):
        return np.array([_with_nan(item) for item in value])
    if is_null(value):
        return np.array(np.nan)
    array = np.asarray(np.ma.getdata(value) if np.ma.isMaskedArray(value) else value)
    missing = np.asarray(value.isna()) if hasattr(value, "isna") else np.ma.getmask(value)
    if array.dtype == object and array.ndim and not np.any(missing):
        missing = np.vectorize(is_null, otypes=[bool])(array)
    return np.where(missing, np.nan, array) if np.any(missing) else array


class NotNumbersError(TypeError):
    """An argument holds text, dates or other objects, such as this `cell`."""

    def __init__(self, name: str, cell: Cell) -> None:
        super().__init__(
            f"{name} must hold real numbers, got {cell.kind}, such as {cell}. "
            + CONVERSIONS[cell.kind]
        )
        self.cell = cell


def _as_numpy(name: str, value: Any) -> np.ndarray:
    if cell := first_non_number(value):
        raise NotNumbersError(name, cell)
    array = _with_nan(value)
    native = float if array.dtype == object else array.dtype.newbyteorder("=")
    return array.astype(native, copy=False)


def as_array(name: str, value: Any) -> Any:
    """An array of real numbers from anything array-like. Masked and null entries become NaN."""
    try:
        if isinstance(value, jax.Array):
            array: Any = value
        elif hasattr(type(value), "__jax_array__"):
            array = value.__jax_array__()
        elif any(map(is_traced, jax.tree.leaves(value))):
            array = jnp.asarray(value)
        else:
            array = _as_numpy(name, value)
    except NotNumbersError:
        raise
    except (TypeError, ValueError) as error:
        raise TypeError(f"{name} must be a rectangular array of numbers: {error}") from None
    if jnp.iscomplexobj(array) or not (isinstance(array, jax.Array) or array.dtype.kind in "biuf"):
        advice = " Give its real and imaginary parts." if jnp.iscomplexobj(array) else ""
        raise TypeError(f"{name} must hold real numbers, got dtype {array.dtype}.{advice}")
    return array


def float_type(*trees: Any) -> np.dtype:
    """The type to compute in: the widest float among the arrays. Python numbers do not count."""
    leaves = [x for x in jax.tree.leaves(trees) if not getattr(x, "weak_type", False)]
    types = [x.dtype for x in leaves if isinstance(x, jax.Array | np.ndarray | np.generic)]
    floats = [jax.dtypes.canonicalize_dtype(t) for t in types if jnp.issubdtype(t, jnp.floating)]
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)


def _advice(error: Exception) -> str | None:
    """What the user can do about an error that came of tracing."""
    if isinstance(error, ValueError) and "setting an array element" in str(error):
        return "It fills a NumPy array: build the result with jnp.array([...]) or z.at[i].set(...)."
    as_size = isinstance(error, TypeError) and "Shapes must be" in str(error)
    if as_size or isinstance(error, jax.errors.TracerIntegerConversionError):
        return (
            "It takes a size, a range or a list's index from a traced number, and every number in "
            "params, x and u is one. Keep sizes outside params, as plain Python integers."
        )
    if isinstance(error, _NOT_TRACEABLE):
        return "Use jax.numpy in place of NumPy or math, and jnp.where in place of `if`."
    return None


def call(name: str, signature: str, function: Any, *args: Any, if_more: str = "") -> Any:
    """Call a user's function, and say what to do about the usual ways for that to fail.

    `if_more` is the advice for one that wants more arguments than it is given.
    """
    if not callable(function):
        raise TypeError(f"{name} must be a function {name}{signature}, got {function!r}.")
    try:
        with callers_settings():
            return function(*args)
    except (TypeError, ValueError) as error:
        if advice := _advice(error):
            raise TypeError(f"{name} cannot be traced by JAX. {advice}") from error
        if not isinstance(error, TypeError):
            raise
        if error.__traceback__ and error.__traceback__.tb_next is None and "argument" in str(error):
            raise TypeError(
                f"{name} must take the arguments {signature}, even those it does not use: {error}"
                + f". {if_more}" * (bool(if_more) and "missing" in str(error))
            ) from None
        if any(arg is None for arg in args) and "None" in str(error):
            what = "params" if name == "model" else "inputs"
            raise TypeError(f"{name} uses its {what}, but {what} is None: {error}") from error
        raise


def vector_valued(
    name: str, function: Any, dtype: np.dtype, size: int | None, if_more: str = ""
) -> Any:
    """A user's function of (x, u), or of (x, u, w), checked to return a vector of this size."""

    def vector(x: Array, u: Any, *w: Array) -> Array:
        signature = "(x, u, w)" if w else "(x, u)"
        result = call(name, signature, function, x, u, *w, if_more=if_more)
        value = as_array(f"The result of {name}", result)
        if value.ndim > 1 or value.size == 0 or size not in (None, value.size):
            expected = "(d,)" if size is None else f"({size},), as m0 has"
            raise ValueError(f"{name} must return shape {expected}, got {value.shape}.")
        return jnp.atleast_1d(jnp.asarray(value, dtype))

    return vector


def refuse_nonadditive(name: str, value: Any) -> None:
    """For every noise but Q."""
    if isinstance(value, NonAdditive):
        raise TypeError(f"{name} cannot be noise.nonadditive, which only stands for Q.")


def covariance_shaped(name: str, value: Any, size: int, dtype: np.dtype) -> Array:
    """A scalar, a diagonal or a matrix of this size."""
    refuse_nonadditive(name, value)
    if callable(value) or value is None:
        raise TypeError(f"{name} must be a scalar, a vector or a matrix, got {value!r}.")
    array = jnp.asarray(as_array(name, value), dtype)
    if array.shape not in ((), (size,), (size, size)):
        source = "what h returns" if name == "R" else "the state"
        raise ValueError(
            f"{name} must be a scalar or have shape ({size},) or ({size}, {size}) to match "
            f"{source}, got {array.shape}."
        )
    return array


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("sigmajax.", "jax.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"sigmajax: {message}", RuntimeWarning, stacklevel=level)
