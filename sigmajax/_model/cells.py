"""Judge what an array, a column or a frame holds: by its declared type, and else cell by cell."""

import datetime
import decimal
import numbers
from typing import Any, NamedTuple

import numpy as np

DATES, SPANS, TEXT = "dates", "time spans", "text or other objects"

CONVERSIONS = {
    DATES: "Convert them to numbers, as in `(column - column.min()) / np.timedelta64(1, 'D')`.",
    SPANS: "Convert them to numbers, as in `column / np.timedelta64(1, 's')`.",
    TEXT: "Convert them to numbers, as in `column == 'treated'`, `pd.to_numeric(column)` or, in "
    "polars, `column.cast(float)`.",
}


class Cell(NamedTuple):
    """One that is no number, and the kind of thing that it is."""

    kind: str
    value: Any
    place: str

    def __str__(self) -> str:
        return f"{self.value!r} in {self.place}" if self.place else repr(self.value)


def is_frame(value: Any) -> bool:
    """Whether this is a pandas or polars frame."""
    return hasattr(type(value), "columns") and hasattr(value, "__array__")


def columns_of(frame: Any) -> list[tuple[Any, Any]]:
    """The name and the contents of each of a frame's columns."""
    by_position = frame.iloc if hasattr(type(frame), "iloc") else frame
    return [(name, by_position[:, i]) for i, name in enumerate(frame.columns)]


def is_null(value: Any) -> bool:
    """Whether this is Python's or pandas' mark of a missing value."""
    return value is None or type(value).__name__ == "NAType"


def _kind_of(value: Any) -> str | None:
    """None for a number, or a gap."""
    if isinstance(value, float):  # Quick first.
        return None
    if isinstance(value, datetime.timedelta | np.timedelta64):  # NumPy's counts as an integer.
        return SPANS
    if isinstance(value, datetime.date | np.datetime64) or type(value).__name__ == "Period":
        return DATES
    is_array = isinstance(value, list | tuple) or hasattr(value, "__array__")  # It is judged later.
    is_number = isinstance(value, numbers.Number | decimal.Decimal) or is_array
    is_text = isinstance(value, str | bytes | np.void)  # NumPy's pass for arrays.
    return TEXT if is_text or not (is_number or is_null(value)) else None


def _is_numeral(value: Any) -> bool:
    try:
        float(value)
    except (TypeError, ValueError):
        return False
    return True


def _place(index: tuple[int, ...], column: Any) -> str:
    if len(index) > 3:
        return f"entry {list(index)}"
    words = {0: [], 1: ["row"], 2: ["row", "column"], 3: ["series", "row", "column"]}[len(index)]
    named = [] if column is None else [f"column {column!r}"]
    return ", ".join([*(f"{word} {i}" for word, i in zip(words, index, strict=True)), *named])


def _declared_kind(value: Any) -> str:
    """NumPy's letter for the type of its cells. A list has none, and counts as objects."""
    if isinstance(value, list | tuple):
        return "f" if all(isinstance(x, int | float) for x in value) else "O"
    return np.asarray(value).dtype.kind


def first_non_number(value: Any, column: Any = None) -> Cell | None:
    """A cell that is no number, if there is one. Text of digits is text, and so is its category.

    Among numerals the cell that is none is named, since that is why a file was read as text.
    """
    if is_frame(value):
        found = (first_non_number(cells, name) for name, cells in columns_of(value))
        return next(filter(None, found), None)
    if isinstance(value, list | tuple) and any(map(is_frame, value)):
        found = (first_non_number(part) for part in value)
        return next(filter(None, found), None)
    if _declared_kind(value) in "biufc":
        return None
    cells = np.asarray(value, object if isinstance(value, list | tuple) else None)
    if hasattr(value, "name") and isinstance(value.name, str) and value.name:
        column = value.name if column is None else column
    first = None
    for index in np.ndindex(cells.shape):
        item = cells[index]
        if kind := _kind_of(item):
            cell = Cell(kind, str(item) if isinstance(item, str) else item, _place(index, column))
            if kind != TEXT or not _is_numeral(item):
                return cell
            first = first or cell
    return first
