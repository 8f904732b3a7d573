"""Other ways to compute an operation, which XLA compiles better on small arrays.

Each rewrite takes an equation and returns its replacement, or None to leave it. A replacement can
be lowered but not transformed.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import mlir

from sigmajax._xla.fast.parameters import given, understands
from sigmajax._xla.fast.trigonometry import arctan2
from sigmajax._xla.tracing import SMALL, size


def _lower(*operands: Array, by: Callable[..., Any], original: Primitive, **params: Any) -> Any:
    results = given(by, {**params, "original": original})(*operands)
    return results if original.multiple_results else [results]


def _shapes(*operands: Any, original: Primitive, by: Any, **params: Any) -> Any:
    results, effects = original.abstract_eval(*operands, **params)
    return results if original.multiple_results else [results], effects


_rewritten = Primitive("rewritten")
_rewritten.multiple_results = True
_rewritten.def_effectful_abstract_eval(_shapes)
mlir.register_lowering(_rewritten, mlir.lower_fun(_lower))


def computed(equation: JaxprEqn, by: Callable[..., Any]) -> JaxprEqn | None:
    """The equation, to be lowered as `by(*operands, **parameters)`, if that understands them all.

    `by` may also list `original`, for the primitive.
    """
    if not understands(by, equation):
        return None
    params = {**equation.params, "original": equation.primitive, "by": by}
    return equation.replace(primitive=_rewritten, params=params)


def asks_no_algorithm(equation: JaxprEqn) -> bool:
    """Whether a product's `precision` is only a least one, which plain arithmetic always meets."""
    return isinstance(equation.params.get("precision"), tuple | None)


def product_terms(
    a: Array, b: Array, dimension_numbers: Any, preferred_element_type: Any
) -> tuple[Array, tuple[int, ...]]:
    """Every term of a `dot_general`, and the axes over which to add them."""
    (sum_a, sum_b), (batch_a, batch_b) = dimension_numbers
    free_a = [i for i in range(a.ndim) if i not in (*sum_a, *batch_a)]
    free_b = [i for i in range(b.ndim) if i not in (*sum_b, *batch_b)]
    dtype = preferred_element_type or jnp.result_type(a, b)
    a = a.astype(dtype).transpose(*batch_a, *free_a, *sum_a)
    b = b.astype(dtype).transpose(*batch_b, *sum_b, *free_b)
    first_sum = len(batch_a) + len(free_a)
    a = jnp.expand_dims(a, range(a.ndim, a.ndim + len(free_b)))
    b = jnp.expand_dims(b, range(len(batch_a), first_sum))
    return a * b, tuple(range(first_sum, first_sum + len(sum_a)))


def _multiply_and_sum(
    a: Array, b: Array, *, dimension_numbers: Any, preferred_element_type: Any, precision: Any
) -> Array:
    terms, axes = product_terms(a, b, dimension_numbers, preferred_element_type)
    result = terms.sum(axes, dtype=terms.dtype)
    # XLA stores a sum. One of a single term it would compute again inside each loop that reads it.
    is_scaling = terms.size == result.size == max(a.size, b.size)
    return stored(result) if is_scaling and jnp.issubdtype(result.dtype, jnp.floating) else result


def expand_product(equation: JaxprEqn) -> JaxprEqn | None:
    """Expand a small product. A large one gets full precision, which is no GPU's default."""
    if equation.primitive is not lax.dot_general_p or not asks_no_algorithm(equation):
        return None
    shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    terms = math.prod(shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    if isinstance(terms, int) and terms * size(equation.outvars[0]) <= SMALL:
        return computed(equation, _multiply_and_sum)
    return equation.replace(params={**equation.params, "precision": (lax.Precision.HIGHEST,) * 2})


def stored(x: Array) -> Array:
    """x, computed once and kept, where XLA would compute most things again for each use."""
    if jax.__version_info__[:2] > (0, 10):
        return lax.optimization_barrier(x)
    # This version drops barriers too early, but it stores a quotient. Only LLVM sees that the
    # divisor is 1, so nothing is divided.
    return lax.div(x, lax.select(lax.gt(x, lax.full_like(x, jnp.inf)), x, lax.full_like(x, 1)))


def has_polynomial(*operands: Any) -> bool:
    """Whether `trigonometry.py` serves these: it is for float64, and gains nothing on a scalar."""
    return operands[0].dtype == jnp.float64 and any(x.size != 1 for x in operands)


def _stored_trigonometry(*operands: Array, original: Primitive) -> Array:
    if original is not lax.atan2_p or not has_polynomial(*operands):
        return stored(getattr(lax, original.name)(*operands))
    y, x = jnp.broadcast_arrays(*operands)  # One long loop is vectorised best.
    return stored(arctan2(stored(y.ravel()), stored(x.ravel()))).reshape(y.shape)


def _stored_join(*parts: Array, original: Primitive, axis: int = 0, dimension: int = 0) -> Array:
    """Joined along the first axis, so that each part is computed in a plain loop of its own."""
    if original is lax.concatenate_p:
        axis = dimension
        joined = jnp.concatenate([jnp.moveaxis(part, axis, 0) for part in parts])
    else:
        joined = jnp.stack(parts)
    return jnp.moveaxis(stored(joined), 0, axis)


STORES: dict[str, Callable[..., Array]] = {
    "sin": _stored_trigonometry,
    "cos": _stored_trigonometry,
    "atan2": _stored_trigonometry,
    "concatenate": _stored_join,
    "stack": _stored_join,
}


def store(equation: JaxprEqn) -> JaxprEqn | None:
    """Have a CPU compute a sine or a stack once, and not in the inner loop of each later use."""
    by = STORES.get(equation.primitive.name)
    if by is None or not jnp.issubdtype(equation.outvars[0].aval.dtype, jnp.floating):  # type: ignore[attr-defined]
        return None
    return computed(equation, by)
