"""Turn what a user wrote into arrays of the right shape, or say what is wrong with it."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_NOT_TRACEABLE = (jax.errors.TracerArrayConversionError, jax.errors.ConcretizationTypeError)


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


def float_type(*trees: Any) -> np.dtype:
    """The type to compute in: the widest float among the arrays. Python numbers do not count."""
    leaves = [x for x in jax.tree.leaves(trees) if not getattr(x, "weak_type", False)]
    types = [x.dtype for x in leaves if isinstance(x, jax.Array | np.ndarray | np.generic)]
    floats = [jax.dtypes.canonicalize_dtype(t) for t in types if jnp.issubdtype(t, jnp.floating)]
    return jnp.result_type(jnp.float32, *floats) if floats else jnp.result_type(float)


def check_option(name: str, value: Any, options: tuple[Any, ...]) -> None:
    """Refuse a value that is not among the options."""
    if not (isinstance(value, str | None) and value in options):
        raise ValueError(f"{name} must be one of {', '.join(map(repr, options))}, got {value!r}.")


def check_count(name: str, value: Any, least: int = 1) -> int:
    """Refuse anything but a whole number that is known before the run."""
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a Python integer of at least {least}, got {value!r}.")
    return int(value)


def call(name: str, signature: str, function: Any, *args: Any) -> Any:
    """Call a user's function, and say what to do about the usual ways for that to fail."""
    if not callable(function):
        raise TypeError(f"{name} must be a function {name}{signature}, got {function!r}.")
    try:
        return function(*args)
    except _NOT_TRACEABLE as error:
        raise TypeError(
            f"{name} cannot be traced by JAX. Write it with jax.numpy in place of NumPy or math, "
            "and with jnp.where in place of `if`."
        ) from error
    except TypeError as error:
        if error.__traceback__ and error.__traceback__.tb_next is None and "argument" in str(error):
            raise TypeError(
                f"{name} must take the arguments {signature}, even those it does not use: {error}"
            ) from None
        if args[-1] is None and "None" in str(error):
            what = "params" if name == "model" else "inputs"
            raise TypeError(f"{name} uses its {what}, but {what} is None: {error}") from error
        raise


def vector_valued(name: str, function: Any, dtype: np.dtype, size: int | None) -> Any:
    """A user's function of (x, u), checked to return a vector of this size."""

    def vector(x: Array, u: Any) -> Array:
        value = as_array(f"The result of {name}", call(name, "(x, u)", function, x, u))
        if value.ndim > 1 or value.size == 0 or size not in (None, value.size):
            expected = "(d,)" if size is None else f"({size},), as m0 has"
            raise ValueError(f"{name} must return shape {expected}, got {value.shape}.")
        return jnp.atleast_1d(jnp.asarray(value, dtype))

    return vector


def covariance_shaped(name: str, value: Any, size: int, dtype: np.dtype) -> Array:
    """A scalar, a diagonal or a matrix of this size."""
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
