"""What a model does with its inputs, as its traced functions show."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from sigmajax._model.checks import warn
from sigmajax._system.series import Series, row_name
from sigmajax._xla import Closure, entries_read, is_traced, looks_up, stray_indices


@dataclass(frozen=True)
class Reader:
    """One of the model's functions, whose last argument is u."""

    jaxpr: Any
    constants: list[Any]
    """For each operand before the leaves of u, its value if that is known, or None."""
    reads: list[bool]
    """For each leaf of u, whether the result can depend on it."""
    moves_state: bool
    """Whether it is f or Q."""

    @classmethod
    def of(cls, closure: Closure, leaves: int, moves_state: bool) -> "Reader":
        """The reader of a function whose u has so many `leaves`."""
        jaxpr = closure.traced.jaxpr
        before = len(jaxpr.invars) - leaves
        known = [x if isinstance(x, np.ndarray) else None for x in closure.values]
        constants = known + [None] * (before - len(known))
        return cls(jaxpr, constants, closure.traced.reads()[before:], moves_state)


def _real_entries(readers: Sequence[Reader], row: Sequence[Any]) -> tuple[tuple[int, ...], ...]:
    """For each leaf of a row of inputs, the flat positions of the real numbers that are read."""
    starts = np.cumsum([0, *(math.prod(x.shape) for x in row)])
    labels = [np.arange(*starts[i : i + 2]).reshape(x.shape) for i, x in enumerate(row)]
    read = [i for r in readers for i in entries_read(r.jaxpr, [None] * len(r.constants) + labels)]
    return tuple(
        tuple(np.flatnonzero(np.isin(own, read) & jnp.issubdtype(x.dtype, jnp.floating)).tolist())
        for x, own in zip(row, labels, strict=True)
    )


def with_markers(series: Series, readers: Sequence[Reader], stacked_by_hand: bool) -> Series:
    """The series, knowing in which entries of its inputs a NaN marks padding.

    Those are what f and Q read, since a row without a measurement needs no others. If they read
    none, an array of pooled series has only the inputs of h and R to show where each one ends.
    """
    row = jax.tree.leaves(series.example())
    if not row or series.markers:
        return series
    markers = _real_entries([r for r in readers if r.moves_state], row)
    if stacked_by_hand and not any(markers):
        markers = _real_entries(readers, row)
    return replace(series, markers=markers)


def warn_of_stray_index(series: Series, readers: Sequence[Reader]) -> None:
    """Warn if known inputs index an array past its end. Their extreme rows are enough to tell."""
    readers = [r for r in readers if any(r.reads) and looks_up(r.jaxpr)]
    if not readers:
        return
    leading = series.ys.shape[:-1]
    leaves = [
        None if is_traced(x) or jnp.issubdtype(x.dtype, jax.dtypes.extended) else np.asarray(x)
        for x in jax.tree.leaves(series.inputs)
    ]
    extremes: set[int] = set()
    for x in (x for x in leaves if x is not None):
        table = x.reshape(math.prod(leading), -1).astype(float)
        whole = table[:, np.isfinite(table).any(0) & ~(table % 1 > 0).any(0)]
        extremes.update([*np.nanargmin(whole, 0), *np.nanargmax(whole, 0)])

    for place in (np.unravel_index(k, leading) for k in sorted(extremes)):
        row = [
            None if x is None or np.isnan(x[place]).all() else np.asarray(x[place]) for x in leaves
        ]
        for reader in readers:
            constant = set(stray_indices(reader.jaxpr, reader.constants))  # These have been named.
            found = stray_indices(reader.jaxpr, [*reader.constants, *row])
            for stray in (x for x in found if x not in constant):
                does = "takes the nearest entry, and its gradient may leave that out"
                return warn(
                    f"at {row_name(place)} the inputs give the index {stray.index} for an array of "
                    f"size {stray.size}. JAX {'skips the write' if stray.is_write else does}. "
                    "Indices count from 0."
                )
