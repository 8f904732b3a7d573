"""The axes of a plot, and their times and names, as far as the data bring any."""

import warnings
from typing import Any, NamedTuple

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.ticker import MaxNLocator

from sigmajax._model.cells import is_frame


def axes(ax: Any, rows: int = 1, columns: int = 1, size: tuple[float, float] = (7, 3.5)) -> Any:
    """The axes that were given, or new ones. Several come as an array."""
    if ax is None:
        ax = plt.subplots(rows, columns, figsize=size, layout="constrained")[1]
        return ax if rows * columns == 1 else ax.ravel()
    if np.size(ax) != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} axes, got {np.size(ax)}.")
    return ax if rows * columns == 1 else np.asarray(ax)


def plain(text: Any) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return str(text).replace("$", r"\$")


def of_one_series(rows: Any, ndim: int = 2) -> np.ndarray:
    """A result's array, unless it is that of several series."""
    if np.ndim(rows) != ndim:
        raise ValueError("result must be that of one series: pass one series' ys to make it.")
    return np.asarray(rows)


def column_names(ys: Any, count: int) -> list[str]:
    """The names in a frame or a named series, and otherwise y[0], y[1] and so on."""
    given: list[Any] = list(ys.columns) if is_frame(ys) else [getattr(ys, "name", None)]
    named = len(given) == count and all(isinstance(name, str) and name for name in given)
    return given if named else [f"y[{j}]" for j in range(count)]


def find_column(ys: Any, index: int | str, count: int) -> tuple[int, str]:
    """The position and the label of a measurement that is given by either."""
    names = column_names(ys, count)
    if isinstance(index, str) and index not in names:
        raise ValueError(f"index must be a position or one of {names}, got {index!r}.")
    position = names.index(index) if isinstance(index, str) else index
    alone = column_names(ys, 1)  # Only the column that is drawn may have been given.
    return position, plain(names[position] if alone == ["y[0]"] else alone[0])


def _index_of(ys: Any) -> Any:
    """A pandas index of dates or numbers, unless it only counts the rows."""
    if not hasattr(ys, "iloc") or ys.index.nlevels > 1:
        return None
    index = ys.index
    counts = index.name is None and type(index).__name__ == "RangeIndex" and index.start == 0
    is_time = index.dtype.kind in "iufmM" or index.inferred_type in ("date", "period")
    return index if is_time and not counts else None


def _as_array(times: Any) -> np.ndarray:
    """Dates become NumPy's, as the clock on the wall shows them."""
    if getattr(getattr(times, "dtype", None), "time_zone", None):  # As polars has it.
        times = times.dt.replace_time_zone(None)
    times = getattr(times, "array", times)  # In pandas this knows its time zone.
    times = (
        times.to_timestamp()
        if hasattr(times, "freqstr") and hasattr(times, "start_time")
        else times
    )
    times = np.asarray(times.tz_localize(None) if getattr(times, "tz", None) else times)
    is_date = times.dtype == object and times.size and hasattr(times.flat[0], "year")
    return times.astype("datetime64[us]") if is_date else times


def _by_frequency(times: Any, steps: int) -> Any:
    """Further times by the frequency that pandas, if it is there, knows or can infer, or None."""
    try:
        import pandas
    except ImportError:
        return None
    index = pandas.Index(
        times if isinstance(times, pandas.Index | pandas.Series) else _as_array(times)
    )
    if isinstance(index, pandas.PeriodIndex):
        return pandas.Index([index[-1] + (index[-1] - index[-2]) * (k + 1) for k in range(steps)])
    with warnings.catch_warnings(action="ignore"):  # Its type is to change, and either serves.
        frequency = isinstance(index, pandas.DatetimeIndex) and (index.freq or index.inferred_freq)
    return (
        pandas.date_range(index[-1], periods=steps + 1, freq=frequency)[1:] if frequency else None
    )


def _are_business_days(times: np.ndarray) -> bool:
    """Whether these are weekdays at one time of day, which skip weekends and perhaps holidays."""
    days = times.astype("datetime64[D]")
    if np.isnat(days).any() or np.ptp(times - days) or not np.is_busday(days).all():
        return False
    spans_weekend = np.busday_count(days[0], days[-1]) < (days[-1] - days[0]).astype(int)
    return bool(spans_weekend and np.median(np.busday_count(days[:-1], days[1:])) == 1)


def _by_spacing(times: np.ndarray, steps: int) -> np.ndarray:
    """Further times at the last spacing, which may be in business days or in months."""
    ahead = np.arange(1, steps + 1)
    if times.dtype.kind == "M":
        if _are_business_days(times):
            day = times[-1].astype("datetime64[D]")
            return np.busday_offset(day, ahead) + (times[-1] - day)
        months = times[-2:].astype("datetime64[M]")
        # The same day of each month, counted from its start or from its end.
        for first in months, months + np.timedelta64(1, "M"):
            if (offsets := times[-2:] - first)[0] == offsets[1]:
                return first[1] + (first[1] - first[0]) * ahead + offsets[1]
    return times[-1] + (times[-1] - times[-2]) * ahead


def _future(times: Any, steps: int) -> np.ndarray:
    """The times of so many further rows."""
    known = _by_frequency(times, steps)
    return _by_spacing(_as_array(times), steps) if known is None else _as_array(known)


class Times(NamedTuple):
    """The horizontal axis: a value for each row, and what they are called."""

    values: np.ndarray
    label: str

    @classmethod
    def of(cls, times: Any, ys: Any, rows: int, steps: int = 0) -> "Times":
        """From `times`, or else from the index of `ys`, for so many rows and future steps."""
        if times is None and (rows > 1 or not steps):
            times = _index_of(ys)
        if times is None:
            return cls(np.arange(rows + steps), "row")
        values, name = _as_array(times), getattr(times, "name", None)
        if steps and values.shape == (rows,) and rows > 1:
            values = np.append(values, _future(times, steps))
        if values.shape != (rows + steps,):
            raise ValueError(
                f"times must have shape ({rows + steps},), one for each row drawn, "
                f"got {values.shape}."
            )
        if values.dtype.kind == "m":
            return cls(values / np.timedelta64(1, "s"), f"{plain(name or 'time')}, in seconds")
        return cls(values, plain(name or "time"))

    def mark(self, ax: Axes) -> None:
        """Give the axis its label, and ticks that suit the values."""
        ax.set_xlabel(self.label)
        if self.values.dtype.kind == "M":
            ax.xaxis.set_major_locator(locator := AutoDateLocator(minticks=3, maxticks=8))
            ax.xaxis.set_major_formatter(ConciseDateFormatter(locator))
        elif self.values.dtype.kind in "iu":
            whole_ticks(ax)


def whole_ticks(ax: Axes) -> None:
    """For a horizontal axis that counts."""
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
