"""Operations on arrays that have the lanes as a last axis.

`vmap` would move that axis to the front, and would leave products and sums over the small axes,
which XLA does not vectorise across it. `active` has a flag for each lane.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from sigmajax._xla.fast.operations import ELEMENTWISE
from sigmajax._xla.fast.parameters import given, sets_only, understands
from sigmajax._xla.fast.rewrites import asks_no_algorithm
from sigmajax._xla.sharding import vary_like
from sigmajax._xla.tracing import size


class Wide(NamedTuple):
    """A value that differs between lanes. One that they share is a plain array."""

    lanes: Array


def is_wide(x: Any) -> bool:
    return isinstance(x, Wide)


def _array(x: Any) -> Array:
    return x.lanes if is_wide(x) else x


def widened(x: Any, active: Array, shape: Sequence[int] | None = None) -> Array:
    """The value in every lane, and broadcast to `shape`."""
    rank = jnp.ndim(_array(x)) - is_wide(x)
    shape = jnp.shape(_array(x))[:rank] if shape is None else shape
    axes = (*range(rank), *[len(shape)] * is_wide(x))
    return vary_like(active, lax.broadcast_in_dim(_array(x), (*shape, len(active)), axes))


def _broadcast(x: Array, *, shape: Any, broadcast_dimensions: Any) -> Array:
    return lax.broadcast_in_dim(x, (*shape, x.shape[-1]), (*broadcast_dimensions, len(shape)))


def _transpose(x: Array, *, permutation: Any) -> Array:
    return lax.transpose(x, (*permutation, x.ndim - 1))


def _reshape(x: Array, *, new_sizes: Any, dimensions: Any) -> Array:
    x = x if dimensions is None else _transpose(x, permutation=dimensions)
    return lax.reshape(x, (*new_sizes, x.shape[-1]))


def _slice(x: Array, *, start_indices: Any, limit_indices: Any, strides: Any) -> Array:
    strides = strides and (*strides, 1)
    return lax.slice(x, (*start_indices, 0), (*limit_indices, x.shape[-1]), strides)


_RESHAPES: dict[str, Callable[..., Array]] = {
    "broadcast_in_dim": _broadcast,
    "reshape": _reshape,
    "slice": _slice,
    "transpose": _transpose,
}

_ALONG_AN_AXIS = "concatenate rev split squeeze stack unstack".split()
"""These take no notice of one more axis at the end."""

_COMBINES: dict[str, Callable[[Array, Array], Array]] = {
    "reduce_and": lax.bitwise_and,
    "reduce_max": lax.max,
    "reduce_min": lax.min,
    "reduce_or": lax.bitwise_or,
    "reduce_prod": lax.mul,
    "reduce_sum": lax.add,
}

_LONGEST = 32
"""The most terms that are written out one by one."""


def written_out(equation: JaxprEqn) -> bool:
    """Whether this is a sum or a product of so few terms."""
    name, params = equation.primitive.name, equation.params
    if name not in (*_COMBINES, "dot_general") or not size(equation.invars[0]):
        return False
    shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    if name in _COMBINES:
        return sets_only(equation, ["axes"]) and all(shape[i] <= _LONGEST for i in params["axes"])
    understood = "dimension_numbers", "precision", "preferred_element_type"
    if not (sets_only(equation, understood) and asks_no_algorithm(equation)):
        return False
    return math.prod(shape[axis] for axis in params["dimension_numbers"][0][0]) <= _LONGEST


def _reduce(combine: Callable[[Array, Array], Array], x: Array, axes: Sequence[int]) -> Array:
    for axis in sorted(axes, reverse=True):
        terms = [lax.slice_in_dim(x, i, i + 1, axis=axis) for i in range(x.shape[axis])]
        x = lax.squeeze(functools.reduce(combine, terms), (axis,))
    return x


def _product(a: Any, b: Any, active: Array, result: Any, dimension_numbers: Any) -> Array:
    """As a sum of outer products."""
    (sum_a, sum_b), (batch_a, batch_b) = dimension_numbers
    free = iter(range(len(batch_a), result.ndim))

    def factors(x: Any, summed: Sequence[int], batch: Sequence[int]) -> list[Array]:
        array, last = jnp.asarray(_array(x), result.dtype), int(is_wide(x))
        kept = [i for i in range(array.ndim - last) if i not in (*summed, *batch)]
        places = (*range(len(batch)), *(next(free) for _ in kept), *[result.ndim] * last)
        array = array.transpose(*summed, *batch, *kept, *[array.ndim - 1] * last)
        terms = math.prod(array.shape[: len(summed)])
        array = array.reshape(terms, *array.shape[len(summed) :])
        rows = (lax.index_in_dim(array, i, keepdims=False) for i in range(terms))
        return [lax.broadcast_in_dim(row, (*result.shape, len(active)), places) for row in rows]

    times, plus = (lax.bitwise_and, lax.bitwise_or) if result.dtype == bool else (lax.mul, lax.add)
    products = map(times, factors(a, sum_a, batch_a), factors(b, sum_b, batch_b))
    return functools.reduce(plus, products)


def apply(equation: JaxprEqn, operands: Sequence[Any], active: Array) -> Any:
    """The results, lanes last, of an equation that holds no control flow."""
    primitive, params = equation.primitive, equation.params
    name, first = primitive.name, operands[0]
    result: Any = equation.outvars[0].aval

    def bind(*operands: Any) -> Any:
        return primitive.bind(*operands, **primitive.get_bind_params(params))

    if name == "pvary":  # Every `Wide` varies already.
        return first.lanes
    if name in ELEMENTWISE:
        return bind(*(widened(x, active, result.shape) for x in operands))
    if name in _RESHAPES and understands(_RESHAPES[name], equation):
        return given(_RESHAPES[name], params)(first.lanes)
    if name in _ALONG_AN_AXIS and sets_only(equation, ("axis", "dimension", "dimensions", "sizes")):
        return bind(*(widened(x, active) for x in operands))
    if written_out(equation):
        if name in _COMBINES:
            return _reduce(_COMBINES[name], first.lanes, params["axes"])
        return _product(first, operands[1], active, result, params["dimension_numbers"])
    axes = tuple(-1 if is_wide(x) else None for x in operands)
    return jax.vmap(bind, axes, -1)(*(vary_like(active, _array(x)) for x in operands))
