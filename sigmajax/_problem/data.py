"""Measurements and inputs as users give them, converted and checked."""

import datetime
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.cells import columns_of, is_frame, is_null
from sigmajax._model.checks import NotNumbersError, as_array
from sigmajax._problem.arguments import is_number_list
from sigmajax._problem.frames import Columns, Unusable, is_labelled, is_unusable
from sigmajax._problem.labels import aligned, laid_out_as, with_same_columns
from sigmajax._system.series import Series
from sigmajax._xla import is_traced, namespace, to_host


def _is_column(node: Any) -> bool:
    """Whether this is a list that stands for an array: of numbers, dates or text, with gaps."""
    plain = (str, bytes, datetime.date, datetime.timedelta)
    return is_number_list(node) or (
        isinstance(node, list)
        and any(x is not None for x in node)
        and all(isinstance(x, plain) or is_number_list([x]) or is_null(x) for x in node)
    )


def _column(name: str, value: Any) -> Any:
    """An array in which arithmetic will not overflow, or `Unusable`."""
    try:
        array = as_array(name, value)
    except NotNumbersError as error:
        return Unusable(name, error.cell)
    is_key = array.dtype == np.uint32 and array.shape[-1:] == (2,)
    if jnp.issubdtype(array.dtype, jnp.integer) and not is_key:
        whole = np.iinfo(jax.dtypes.canonicalize_dtype(int))
        fits = (
            is_traced(array)
            or not array.size
            or whole.min <= np.min(to_host(array)) <= np.max(to_host(array)) <= whole.max
        )
        wide = whole.dtype if fits else np.dtype(float)
        return array if array.dtype == wide else to_host(array).astype(wide)
    is_narrow = jnp.issubdtype(array.dtype, jnp.floating) and array.dtype.itemsize < 4
    return array.astype(np.float32) if is_narrow else array


def as_inputs(inputs: Any, name: str = "inputs", one_row: bool = False) -> Any:
    """A pytree of arrays. A list of numbers counts as an array, and a frame as its columns."""

    def convert(path: Any, leaf: Any) -> Any:
        label = name + jax.tree_util.keystr(path)
        if is_frame(leaf) or (one_row and is_labelled(leaf)):
            parts = columns_of(leaf) if is_frame(leaf) else list(leaf.items())
            columns = [_column(f"{label}[{title!r}]", x) for title, x in parts]
            return Columns(tuple(title for title, _ in parts), columns)
        return _column(label, leaf)

    return jax.tree.map_with_path(convert, inputs, is_leaf=_is_column)


def check_rows(inputs: Any, rows: tuple[int, ...], of: str, name: str = "inputs") -> None:
    """Refuse inputs that do not lead with the shape `rows`."""
    for path, leaf in jax.tree.leaves_with_path(inputs):
        if leaf.shape[: len(rows)] != rows:
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} must lead with shape {rows}, one row for each "
                f"{of}, got shape {leaf.shape}."
            )


def as_measurements(ys: Any, name: str = "ys") -> Array:
    """Measurements of shape (T, d) or (B, T, d)."""
    ys = as_array(name, ys)
    if not 1 <= ys.ndim <= 3:
        raise ValueError(f"ys must have shape (T,), (T, d) or (B, T, d), got {ys.shape}.")
    if ys.size == 0:
        raise ValueError(f"ys must have at least one row and column, got shape {ys.shape}.")
    return ys[:, None] if ys.ndim == 1 else ys


def typed_parts(ys: Any) -> list[Any]:
    """The arrays in ys, whose types decide that of the calculation. Python's numbers do not."""
    parts = [x for x in jax.tree.leaves(ys) if hasattr(x, "__array__")]
    return [x if isinstance(x, np.ndarray | np.generic) else as_array("ys", x) for x in parts]


def check_columns(ys: Array, d: int) -> None:
    """Refuse measurements that have not the d columns that h returns."""
    if ys.shape[-1] != d:
        advice = " Time goes first: transpose ys." if ys.shape[-2] == d else ""
        if d == 1 and ys.ndim == 2:
            advice += " Pooled series have shape (B, T, 1)."
        raise ValueError(
            f"ys must have shape (T, {d}), as h returns {d} values, but has {ys.shape[-2]} rows "
            f"of {ys.shape[-1]}.{advice}"
        )


def _is_nested(ys: Any) -> bool:
    """Whether ys is a list whose items could be rows, or whole series."""
    is_list = isinstance(ys, list | tuple) and len(ys) > 0
    return is_list and all(hasattr(y, "__len__") and getattr(y, "ndim", 1) for y in ys)


def _is_pool(ys: Any, inputs: Any) -> bool:
    """Whether ys is a list of series that cannot be taken for a single array."""
    if not _is_nested(ys):
        return False
    if len({len(y) for y in ys}) > 1:
        return True
    return inputs is not None and all(getattr(y, "ndim", 2 * is_frame(y)) == 2 for y in ys)


def as_series(ys: Any, inputs: Any) -> Series:
    """Measurements and inputs whose rows match. A list of series is pooled."""
    if _is_nested(ys):
        ys = with_same_columns(ys)
    if _is_pool(ys, inputs):
        return _pooled(ys, inputs)
    series = Series(as_measurements(ys), as_inputs(aligned(ys, inputs)))
    check_rows(series.inputs, series.ys.shape[:-1], "row of ys (which has time first)")
    return series


def as_equal_series(ys: Any, inputs: Any) -> Series | None:
    """A list of equally long vectors as pooled series, if its inputs or a shared name say so.

    Such a list is first read as the rows of one series. This is for when that does not fit.
    """
    if not _is_nested(ys) or _is_pool(ys, inputs):
        return None
    names = {None if is_frame(y) else getattr(y, "name", None) for y in ys}
    if len(names) == 1 and names.isdisjoint([None, ""]):
        return _pooled(ys, inputs)
    try:
        return None if inputs is None else _pooled(ys, inputs)
    except (ValueError, NotNumbersError):
        return None


def _pooled(ys: Sequence[Any], inputs: Any) -> Series:
    parts = [as_measurements(y, f"ys[{i}]") for i, y in enumerate(ys)]
    if len({y.shape[1:] for y in parts}) > 1 or parts[0].ndim != 2:
        raise ValueError(
            f"ys must be a list of series (T_i, d), got shapes {[y.shape for y in parts]}."
        )
    lengths, inputs = [len(y) for y in parts], pooled_inputs(ys, inputs)
    measurements = _stacked(*(y * 1.0 for y in parts), constant_values=np.nan)
    check_rows(
        inputs, measurements.shape[:-1], "row of ys, or be a list with an item for each series"
    )
    return Series(measurements, inputs, np.int32(lengths) if len(set(lengths)) > 1 else None)  # type: ignore[arg-type]


def pooled_inputs(ys: Sequence[Any], inputs: Any, name: str = "inputs") -> Any:
    """`as_inputs`, with every list that has an item for each of these series stacked."""
    lengths = [len(y) for y in ys]

    def is_per_series(node: Any) -> bool:
        if not (isinstance(node, list | tuple) and len(node) == len(ys)):
            return False
        firsts = [jax.tree.leaves(x, _is_column)[:1] for x in node]
        rows = [len(x[0]) if x and hasattr(x[0], "__len__") else None for x in firsts]
        return rows == lengths or len(set(lengths)) > 1

    def pooled(node: Any) -> Any:
        if not is_per_series(node):
            return as_inputs(node, name)
        pairs = enumerate(zip(ys, node, strict=True))
        own = [as_inputs(aligned(y, u), f"{name}[{i}]") for i, (y, u) in pairs]
        for i, u in enumerate(own):
            check_rows(u, (lengths[i],), f"row of series {i}", name)
        alike = [laid_out_as(own[0], u, f"{name}[{i}]") for i, u in enumerate(own)]
        return jax.tree.map(_stacked_inputs, *alike, is_leaf=is_unusable)

    return jax.tree.map(pooled, inputs, is_leaf=lambda x: is_per_series(x) or _is_column(x))


def _stacked_inputs(*parts: Any) -> Any:
    """A column is unusable if it is so in any series."""
    unusable = list(filter(is_unusable, parts))
    return unusable[0] if unusable else _stacked(*parts, mode="edge")


def _stacked(*parts: Array, **fill: Any) -> Array:
    parts, longest = to_host(parts), max(map(len, parts))
    xp, rest = namespace(parts), [(0, 0)] * (parts[0].ndim - 1)
    return xp.stack([xp.pad(x, [(0, longest - len(x)), *rest], **fill) for x in parts])
