"""Products, sums and factors that are too large for `rewrites.py`, in forms that fit in a kernel.

They come of up to about 24 states, or of fewer states that carry many tangents. A library does
each of these faster. But a step that calls one is hundreds of separate launches, which XLA hands
back and forth between threads, and that costs more than the arithmetic. So these pay only if they
rid a scan of its last library call.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from sigmajax._xla.fast.rewrites import asks_no_algorithm, computed, product_terms, stored
from sigmajax._xla.tracing import size

_MOST_ROWS = 24
_MOST_TERMS = 2 * _MOST_ROWS + 1
_CHUNK = 10
"""Terms added in one pass: enough that LLVM vectorises the loop, and does not unroll it."""

_FEW_TERMS = 17
"""The sigma points of 8 states. So short a sum is written out, which compiles to no extra loop."""

_MOST_PRODUCTS = 2**17
"""Multiplications in one product. Beyond this a library saves more than the launches cost."""


def _outer_products(a: Array, b: Array) -> Array:
    """Their sum, for the rows of a (K, ..., m) and b (K, ..., n)."""
    pairs = zip(a, b, strict=True)
    return functools.reduce(jnp.add, (x[..., :, None] * y[..., None, :] for x, y in pairs))


def _product(
    a: Array,
    b: Array,
    *,
    dimension_numbers: Any,
    preferred_element_type: Any,
    precision: Any = None,
) -> Array:
    (sum_a, sum_b), (batch_a, batch_b) = dimension_numbers
    dtype = preferred_element_type or jnp.result_type(a, b)
    terms, batch = math.prod(a.shape[i] for i in sum_a), [a.shape[i] for i in batch_a]
    passes = -(-terms // _CHUNK)
    free: list[int] = []

    def in_chunks(x: Array, leading: tuple[int, ...]) -> Array:
        x = jnp.moveaxis(x.astype(dtype), leading, range(len(leading)))
        free.extend(x.shape[len(leading) :])
        x = x.reshape(terms, math.prod(batch), -1)
        x = jnp.pad(x, ((0, -terms % passes), (0, 0), (0, 0)))
        return stored(x).reshape(passes, -1, *x.shape[1:])

    a, b = in_chunks(a, (*sum_a, *batch_a)), in_chunks(b, (*sum_b, *batch_b))
    zeros = jnp.zeros((*a.shape[2:], b.shape[-1]), dtype)
    total, _ = lax.scan(lambda total, ab: (total + _outer_products(*ab), None), zeros, (a, b))
    return total.reshape((*batch, *free))


def _sum(x: Array, *, axes: tuple[int, ...]) -> Array:
    ones = jnp.ones([x.shape[axis] for axis in axes], x.dtype)
    numbers = (range(len(axes)), axes), ((), ())
    return _product(ones, x, dimension_numbers=numbers, preferred_element_type=None)


def _cholesky(A: Array) -> Array:
    """By rows of the transposed factor, each from those above it."""
    index, columns = jnp.arange(len(A), dtype=jnp.uint32), A.T

    def step(U: Array, j: Array) -> tuple[Array, Any]:
        rest = stored(columns[j] - _outer_products(U[:, j, None], U)[0])
        row = jnp.where(index >= j, rest * stored(lax.rsqrt(rest[j])), 0)
        return lax.dynamic_update_index_in_dim(U, row, j, 0), None

    U, _ = lax.scan(step, jnp.zeros_like(A), index)
    return jnp.where(jnp.isnan(U[-1, -1]), jnp.nan, U.T)


def _substitute(
    A: Array,
    B: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Array:
    """Solve A X = B for a lower triangular A, each row from those above it."""
    assert left_side and lower and not (transpose_a or unit_diagonal)
    L = jnp.tril(A)

    def step(X: Array, j: Array) -> tuple[Array, Any]:
        rest = stored(B[j] - _outer_products(L[j, :, None], X)[0])
        return lax.dynamic_update_index_in_dim(X, rest / L[j, j], j, 0), None

    return lax.scan(step, jnp.zeros_like(B), jnp.arange(len(A), dtype=jnp.uint32))[0]


def _sum_of_terms(x: Array, *, axes: tuple[int, ...]) -> Array:
    for axis in sorted(axes, reverse=True):
        x = functools.reduce(jnp.add, jnp.unstack(x, axis=axis))
    return stored(x)


def _product_of_terms(
    a: Array, b: Array, *, dimension_numbers: Any, preferred_element_type: Any, precision: Any
) -> Array:
    terms, axes = product_terms(a, b, dimension_numbers, preferred_element_type)
    return _sum_of_terms(terms, axes=axes)


def _terms(equation: JaxprEqn) -> int:
    """How many terms make each result of a real sum or product. It is 0 for anything else."""
    name, params = equation.primitive.name, equation.params
    if name not in ("dot_general", "reduce_sum") or not asks_no_algorithm(equation):
        return 0
    first: Any = equation.invars[0].aval
    axes = params["axes"] if name == "reduce_sum" else params["dimension_numbers"][0][0]
    terms = math.prod(first.shape[axis] for axis in axes)
    fits = isinstance(terms, int) and 0 < terms * size(equation.outvars[0]) <= _MOST_PRODUCTS
    return terms if fits and jnp.issubdtype(first.dtype, jnp.floating) else 0


def written_out(equation: JaxprEqn) -> JaxprEqn | None:
    """A sum or a product of few terms, as additions of whole arrays."""
    if not 0 < _terms(equation) <= _FEW_TERMS:
        return None
    is_sum = equation.primitive.name == "reduce_sum"
    return computed(equation, _sum_of_terms if is_sum else _product_of_terms)


def loop(equation: JaxprEqn) -> JaxprEqn | None:
    """The equation as a loop, if it has such a form and is small enough."""
    name, params = equation.primitive.name, equation.params
    if 0 < _terms(equation) <= _MOST_TERMS:
        return computed(equation, _sum if name == "reduce_sum" else _product)
    if name not in ("cholesky", "triangular_solve"):
        return None
    first: Any = equation.invars[0].aval
    small = first.ndim == 2 and 0 < size(equation.invars[0]) <= _MOST_ROWS**2
    if not (small and jnp.issubdtype(first.dtype, jnp.floating)):
        return None
    if name == "cholesky":
        return computed(equation, _cholesky)
    plain = params["left_side"] and params["lower"] and not params["transpose_a"]
    narrow = 0 < size(equation.outvars[0]) <= _MOST_ROWS * _MOST_TERMS
    return (
        computed(equation, _substitute)
        if plain and narrow and not params["unit_diagonal"]
        else None
    )
