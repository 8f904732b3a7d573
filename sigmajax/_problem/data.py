"""Measurements and inputs as users give them, converted and checked."""

from typing import Any

import jax
from jax import Array

from sigmajax._model.checks import as_array
from sigmajax._problem.arguments import is_number_list


def as_inputs(inputs: Any, name: str = "inputs") -> Any:
    """A pytree of arrays. Lists of numbers and data frames count as arrays."""
    return jax.tree.map(lambda x: as_array(name, x), inputs, is_leaf=is_number_list)


def check_rows(inputs: Any, rows: tuple[int, ...], of: str, name: str = "inputs") -> None:
    """Refuse inputs that do not lead with the shape `rows`."""
    for path, leaf in jax.tree.leaves_with_path(inputs):
        if leaf.shape[: len(rows)] != rows:
            raise ValueError(
                f"{name}{jax.tree_util.keystr(path)} must lead with shape {rows}, one row for each "
                f"{of}, got shape {leaf.shape}."
            )


def as_measurements(ys: Any) -> Array:
    """Measurements of shape (T, d) or (B, T, d)."""
    ys = as_array("ys", ys)
    if not 1 <= ys.ndim <= 3:
        raise ValueError(f"ys must have shape (T,), (T, d) or (B, T, d), got {ys.shape}.")
    if ys.size == 0:
        raise ValueError(f"ys must have at least one row and column, got shape {ys.shape}.")
    return ys[:, None] if ys.ndim == 1 else ys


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
