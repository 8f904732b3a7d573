"""Round the length of a series up to one of a few sizes, so that compiled code can be reused.

The added rows are skipped, so they cost little and change no result. This is done in NumPy, since
JAX would compile, and keep, a small program for every length.
"""

import functools
from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._system.series import Series
from sigmajax._xla import CAPACITY, is_traced, namespace

_T = TypeVar("_T")

_SHORTEST, _SHORTEST_POOLED = 64, 16
"""Rows. A skipped row still has its zeros written, which counts where there are many series."""


@functools.lru_cache(maxsize=CAPACITY)
def _sizes_used(model: Hashable) -> list[int]:
    """A list, which one thread may read while another adds to it."""
    return []


def _size(rows: int, shortest: int, used: list[int]) -> int:
    """A size that this model has had, if one is near, so that a shorter series never compiles."""
    near = [size for size in used if rows <= size <= 4 * rows]
    power = max(shortest, 1 << (rows + rows // 8).bit_length())  # With room for a forecast.
    unit = power if power <= 2**14 else power // 8  # A long series' results are large.
    size = min(near, default=-(-rows // unit) * unit)
    if size not in used:
        used.append(size)
    return size


def _on_host(function: Callable[[np.ndarray], np.ndarray], x: Any) -> Array:
    return jax.device_put(
        function(np.asarray(x)), x.sharding if getattr(x, "committed", 0) else None
    )


def _can_pad(x: Any) -> bool:
    if not isinstance(x, jax.Array):
        return True
    return len(x.sharding.device_set) == 1 and not jnp.issubdtype(x.dtype, jax.dtypes.extended)


def pad(series: Series, model: Hashable) -> Series:
    """The series with missing rows added. `model` says with which others to share sizes."""
    if not all(map(_can_pad, jax.tree.leaves(series))):
        return series
    axis = series.ys.ndim - 2
    rows = series.ys.shape[axis]
    added = _size(rows, _SHORTEST_POOLED if axis else _SHORTEST, _sizes_used(model)) - rows

    def longer(x: Any, **fill: Any) -> Array:
        widths = [(0, added * (i == axis)) for i in range(x.ndim)]
        return _on_host(lambda x: np.pad(x, widths, **fill), x)

    inputs = jax.tree.map(partial(longer, mode="edge"), series.inputs)
    ys = longer(series.ys, constant_values=np.nan)
    return replace(series, ys=ys, inputs=inputs, length=np.int32(series.rows()))


def halves(series: Series) -> list[tuple[Series, np.ndarray]]:
    """Any pooled series in two halves of one shape, each with flags for those that it counts."""
    if series.ys.ndim < 3 or len(series.ys) < 2 or not all(map(_can_pad, jax.tree.leaves(series))):
        return []
    size = -(-(count := len(series.ys)) // 2)

    def half(start: int) -> Series:
        return jax.tree.map(lambda x: np.asarray(x)[start:][:size] if np.ndim(x) else x, series)

    return [(half(0), np.ones(size, bool)), (half(count - size), np.arange(size) >= count % 2)]


def trim(series: Series, results: _T, fill: float | None = np.nan, axis: int = 0) -> _T:
    """Results for each row of a series, without the added rows. A shorter series ends in `fill`."""
    if series.length is None:
        return results
    axis += series.ys.ndim - 2

    def shorter(x: Any) -> Any:
        x = x[(*[slice(None)] * axis, slice(np.max(series.length)))]
        if fill is None or not np.ndim(series.length):
            return x
        rows = np.arange(x.shape[axis]).reshape(-1, *[1] * (x.ndim - axis - 1))
        return namespace(x).where(rows < series.length.reshape(-1, *[1] * (x.ndim - 1)), x, fill)

    return jax.tree.map(lambda x: shorter(x) if is_traced(x) else _on_host(shorter, x), results)
