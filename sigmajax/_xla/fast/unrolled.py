"""Operations for which XLA calls a library, written out for small arrays.

One such call in a model would keep its whole scan from compiling to one kernel. Each function here
takes the operands and parameters of the primitive that it replaces, with any leading batch axes. A
parameter that it lists and does not use makes no difference to it.
"""

import functools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.extend.core import JaxprEqn

from sigmajax._xla.fast.rewrites import computed
from sigmajax._xla.tracing import SMALL, size

_LARGEST = 6
"""The most rows of a matrix that is factored by unrolled code."""

_FEW_UPDATES = 8
"""So many are added one by one. That needs no sum, which XLA hands to a library if it is large."""


def _whole_axes(operand: Any, updates: Any, numbers: Any) -> dict[int, int]:
    """Maps each axis that every update spans, such as that of tangents, to the updates' own."""
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    windows = (axis for axis in range(operand.ndim) if axis not in single)
    return {
        axis: own
        for axis, own in zip(windows, numbers.update_window_dims, strict=True)
        if operand.shape[axis] == updates.shape[own]
        and axis not in numbers.scatter_dims_to_operand_dims
    }


def _placed(
    operand: Array, indices: Array, updates: Array, *, dimension_numbers: Any, mode: Any
) -> tuple[Array, Array]:
    """The sum of the updates at each place, and whether there is any.

    Each update's place is gathered from an array of places, and compared with every place. Along
    the axes that an update spans, one comparison serves all.
    """
    numbers, window = dimension_numbers, iter(dimension_numbers.update_window_dims)
    whole = _whole_axes(operand, updates, numbers)
    single = (*numbers.inserted_window_dims, *numbers.operand_batching_dims)
    sizes = [1 if axis in single else updates.shape[next(window)] for axis in range(operand.ndim)]
    shape, sizes = (
        [1 if i in whole else n for i, n in enumerate(x)] for x in (operand.shape, sizes)
    )
    every = jnp.arange(math.prod(shape), dtype=np.int32)
    inverse = lax.GatherDimensionNumbers(*numbers)
    mode = mode if mode == lax.GatherScatterMode.CLIP else "fill"  # XLA drops all other strays.
    places = lax.gather(every.reshape(shape), indices, inverse, sizes, mode=mode, fill_value=-1)
    hits = places.reshape(-1, 1) == every

    front = range(len(whole))
    updates = jnp.moveaxis(updates, list(whole.values()), front).reshape(-1, len(hits), 1)
    terms, few = jnp.where(hits, updates, 0), len(hits) <= _FEW_UPDATES
    total = functools.reduce(jnp.add, jnp.unstack(terms, axis=1)) if few else terms.sum(1)
    total = total.reshape(jnp.moveaxis(operand, list(whole), front).shape)
    return jnp.moveaxis(total, front, list(whole)), hits.any(0).reshape(shape)


def _can_be_placed(equation: JaxprEqn) -> bool:
    """Whether a scatter is small, apart from the axes that its updates span."""
    operand: Any = equation.invars[0].aval
    updates: Any = equation.invars[2].aval
    whole = _whole_axes(operand, updates, equation.params["dimension_numbers"])
    spanned = math.prod(operand.shape[axis] for axis in whole)
    places, count = operand.size // spanned, updates.size // spanned
    return places * count * (1 if count <= _FEW_UPDATES else spanned) <= SMALL


def _scatter(
    *operands: Array,
    dimension_numbers: Any,
    mode: Any,
    indices_are_sorted: bool,
    unique_indices: bool,
) -> Array:
    total, hit = _placed(*operands, dimension_numbers=dimension_numbers, mode=mode)
    return jnp.where(hit, total, operands[0])


def _scatter_add(
    *operands: Array,
    dimension_numbers: Any,
    mode: Any,
    indices_are_sorted: bool,
    unique_indices: bool,
    update_jaxpr: Any,
) -> Array:
    return operands[0] + _placed(*operands, dimension_numbers=dimension_numbers, mode=mode)[0]


def _cumsum(x: Array, *, axis: int, reverse: bool) -> Array:
    upto = np.tri(x.shape[axis], dtype=bool)
    terms = jnp.where(upto.T if reverse else upto, jnp.moveaxis(x, axis, -1)[..., None, :], 0)
    return jnp.moveaxis(terms.sum(-1, dtype=x.dtype), -1, axis)


def _sort(*operands: Array, dimension: int, is_stable: bool, num_keys: int) -> list[Array]:
    """By counting the whole numbers that come before each. A transposed `solve` has such a sort."""
    rows = [jnp.moveaxis(x, dimension, -1)[..., None, :] for x in operands]
    keys, index = rows[0], np.arange(rows[0].shape[-1])
    ranks = ((keys.mT < keys) | ((keys.mT == keys) & (index[:, None] < index))).sum(
        -2, keepdims=True
    )
    chosen = ranks == index[:, None]
    return [
        jnp.moveaxis(jnp.where(chosen, x, 0).sum(-1, dtype=x.dtype), -1, dimension) for x in rows
    ]


def _lu(A: Array) -> list[Array]:
    """With partial pivoting, as LAPACK does it. Rows are exchanged by selection."""
    index = np.arange(A.shape[-1], dtype=np.int32)
    pivots, order = [], jnp.broadcast_to(index[:, None], (*A.shape[:-1], 1))
    for k in index.tolist():
        sizes, pivot = jnp.abs(A[..., k]), jnp.full(A.shape[:-2], k, np.int32)
        largest = sizes[..., k]
        for i in index[k + 1 :].tolist():
            pivot = jnp.where(sizes[..., i] > largest, i, pivot)
            largest = jnp.maximum(sizes[..., i], largest)
        is_pivot = index[:, None] == pivot[..., None, None]
        A, order = (_exchanged(x, k, is_pivot) for x in (A, order))
        head = A[..., k : k + 1, k : k + 1]
        factors = jnp.where(
            index[:, None] > k, A[..., k : k + 1] / jnp.where(head == 0, 1, head), 0
        )
        reduced = jnp.where(index == k, factors, A - factors * A[..., k : k + 1, :])
        A = jnp.where((index[:, None] > k) & (index >= k), reduced, A)
        pivots.append(pivot)
    return [A, jnp.stack(pivots, -1), order[..., 0]]


def _exchanged(A: Array, k: int, is_pivot: Array) -> Array:
    row = jnp.where(is_pivot, A, 0).sum(-2, keepdims=True, dtype=A.dtype)
    return jnp.where(
        np.arange(A.shape[-2])[:, None] == k, row, jnp.where(is_pivot, A[..., k : k + 1, :], A)
    )


def _triangular_solve(
    A: Array,
    B: Array,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    unit_diagonal: bool,
    conjugate_a: bool,
) -> Array:
    if transpose_a == left_side:
        A, lower = A.mT, not lower
    B, n, rows = B if left_side else B.mT, A.shape[-1], {}  # type: ignore[var-annotated]
    for i in range(n) if lower else reversed(range(n)):
        rest = B[..., i, :]
        for j, row in rows.items():
            rest -= A[..., i, j, None] * row
        rows[i] = rest if unit_diagonal else rest / A[..., i, i, None]
    return jnp.stack([rows[i] for i in range(n)], -2 if left_side else -1)


def _cholesky(A: Array) -> Array:
    index, columns = np.arange(A.shape[-1]), []
    for j in index.tolist():
        columns.append(jnp.where(index >= j, A[..., j] / jnp.sqrt(A[..., j, j, None]), 0))
        A -= columns[-1][..., None] * columns[-1][..., None, :]
    L = jnp.stack(columns, -1)
    return jnp.where(jnp.isnan(columns[-1][..., -1, None, None]), jnp.nan, L)


def unroll(equation: JaxprEqn) -> JaxprEqn | None:
    """The written-out form of an equation, if it has one and is small enough."""
    name, params, operands = equation.primitive.name, equation.params, equation.invars
    first: Any = operands[0].aval if operands else None
    if first is None or not all(0 < size(v) < math.inf for v in operands):
        return None
    real = jnp.issubdtype(first.dtype, jnp.floating)
    if name == "scatter-add" or (name == "scatter" and params["unique_indices"]):
        fits = real and _can_be_placed(equation)
        return computed(equation, _scatter if name == "scatter" else _scatter_add) if fits else None
    if max(map(size, operands)) > SMALL:
        return None
    if name == "cumsum" and size(operands[0]) * first.shape[params["axis"]] <= SMALL:
        return computed(equation, _cumsum)
    if name == "sort" and params["num_keys"] == 1 and first.shape[params["dimension"]] <= _LARGEST:
        whole = all(jnp.issubdtype(v.aval.dtype, jnp.integer) for v in operands)  # type: ignore[attr-defined]
        return (
            computed(equation, _sort) if whole and size(operands[0]) * _LARGEST <= SMALL else None
        )
    factor = _FACTORS.get(name)
    return (
        computed(equation, factor)
        if factor and real and first.shape[-2] == first.shape[-1] <= _LARGEST
        else None
    )


_FACTORS: dict[str, Any] = {"lu": _lu, "triangular_solve": _triangular_solve, "cholesky": _cholesky}
