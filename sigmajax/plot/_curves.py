"""States, signals and forecasts over time, with their bands."""

import warnings
from collections.abc import Callable
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.axes import Axes

from sigmajax._problem.data import as_measurements
from sigmajax._report import normal_quantile
from sigmajax.plot._labels import Times, axes, column_names, find_column, of_one_series, plain

_TOO_WIDE = 10
"""A band's half-width, over the range that the later rows take up."""


def _frame(
    ax: Axes | None, when: Times, name: str, band: Any, label: str, level: float, data: Any
) -> Axes:
    """Draw a band (centre, low, high) over the last of the times, and any data over the first.

    `data` is their label and their values, which may be None.
    """
    ax, times, (source, ys) = axes(ax), when.values[len(when.values) - len(band[0]) :], data
    (line,) = ax.plot(times, band[0], label=f"{label}, {100 * level:g}% band")
    ax.fill_between(times, *band[1:], color=line.get_color(), alpha=0.25, lw=0)
    if ys is not None:
        source = None if source in ax.get_legend_handles_labels()[1] else source
        ax.plot(when.values[: len(ys)], ys, "k.", markersize=4, label=source)
    when.mark(ax)
    ax.set_ylabel(name)
    ax.legend()
    return ax


def _column(ys: Any, index: int | None) -> tuple[str, Any]:
    """The `data` of `_frame`. Only the column that is drawn may have been given."""
    if ys is None or index is None:
        return "data", None
    values = np.asarray(as_measurements(ys))
    return "data", values[:, index if values.shape[1] > 1 else 0]


def _settled_rows(mean: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """The rows whose band is not so wide, as after a diffuse start, that it hides the others."""
    known = np.isfinite(mean + reach)
    if not known.any():
        return known
    later_half = mean[known][known.sum() // 2 :]
    scale = np.ptp(later_half) + reach[known][-1]
    return known & ((reach <= _TOO_WIDE * scale) | (scale == 0))


def _cut_off(ax: Axes, ends: np.ndarray, settled: np.ndarray, data: Any) -> np.ndarray:
    """Fit the axis to the data and the settled rows of a band, and cut the others off beyond it."""
    if settled.all() or not settled.any():
        return ends
    shown = np.append(
        ends[:, settled],
        np.append([] if data is None else data, ax.get_ylim() if ax.has_data() else []),
    )
    low, high = np.nanmin(shown), np.nanmax(shown)
    margin = plt.rcParams["axes.ymargin"] * (high - low)
    if margin > 0:
        ax.set_ylim(low - margin, high + margin)
    return np.clip(ends, 2 * low - high, 2 * high - low)


def _measuring(ys: Any, means: np.ndarray, index: int, rows: np.ndarray) -> int | None:
    """The column of ys that follows this state as closely as it does any, if there is one."""
    ys, means = np.asarray(as_measurements(ys), float)[rows], means[rows]
    with warnings.catch_warnings(action="ignore"):  # Of a column that is all missing.
        gaps = np.nanmean((ys[:, :, None] - means[:, None]) ** 2, 0)
        follows = gaps[:, index] <= np.minimum(
            1.1 * gaps.min(1), 1.2 * np.nanvar(ys, 0) + 0.01 * np.nanmean(ys, 0) ** 2
        )
    return int(np.where(follows, gaps[:, index], np.inf).argmin()) if follows.any() else None


def _mean_and_reach(result: Any, index: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    mean, variance = of_one_series(result.means)[:, index], np.asarray(result.covs)[:, index, index]
    return mean, normal_quantile(level) * np.sqrt(np.maximum(variance, 0))


def states(
    result: Any,
    ys: Any = None,
    *,
    index: int = 0,
    times: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """One state with its band. The axis leaves out the very wide bands after a diffuse start.

    Args:
        result: That of `filter` or `smooth`, for one series.
        ys: The data. A column is drawn only if it measures this state directly.
        index: The position of the state.
        times: One for each row. By default the pandas index of `ys`, or else the row's number.
        level: That of the band.
        ax: Axes to draw on, or None for new ones.

    Returns:
        The axes.

    >>> years, ys, *_ = sj.datasets.nile()
    >>> smoothed = sj.smooth(sj.models.local_level, {"q": 1469.1, "r": 15099}, ys)
    >>> ax = sj.plot.states(smoothed, ys, times=years)
    """
    mean, reach = _mean_and_reach(result, index, level)
    ax, when, settled = axes(ax), Times.of(times, ys, len(mean)), _settled_rows(mean, reach)
    column = None if ys is None else _measuring(ys, np.asarray(result.means), index, settled)
    data = _column(ys, column)
    if column is not None:
        name = column_names(ys, as_measurements(ys).shape[1])[column]
        data = data if name == f"y[{column}]" else (plain(name), data[1])
    elif ys is not None:
        title = f"The data do not measure x[{index}] directly, and are not drawn."
        ax.set_title(title, size="small")
    ends = _cut_off(ax, np.stack([mean - reach, mean + reach]), settled, data[1])
    band = np.where(np.isinf(reach), np.nan, mean), *ends
    return _frame(ax, when, f"x[{index}]", band, "state", level, data)


def signal(
    result: Any,
    ys: Any = None,
    *,
    index: int | str = 0,
    times: Any = None,
    level: float = 0.95,
    transform: Callable[[np.ndarray], Any] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """The fitted curve of one measurement with its band, through the data and their gaps.

    Args:
        result: That of `smooth_signal`, for one series.
        ys: The data, to draw with it.
        index: The position of the measurement, or its name in `ys`.
        times: One for each row. By default the pandas index of `ys`, or else the row's number.
        level: That of the band.
        transform: An increasing function from the signal to the scale of the data, such as
            `np.exp` for counts with a log link.
        ax: Axes to draw on, or None for new ones.

    Returns:
        The axes.

    >>> years, ys, *_ = sj.datasets.nile()
    >>> curve = sj.smooth_signal(sj.models.local_level, {"q": 1469.1, "r": 15099}, ys)
    >>> ax = sj.plot.signal(curve, ys, times=years)
    """
    index, name = find_column(ys, index, of_one_series(result.means).shape[1])
    mean, reach = _mean_and_reach(result, index, level)
    band = [*map(transform or np.asarray, (mean, mean - reach, mean + reach))]
    when = Times.of(times, ys, len(mean))
    return _frame(ax, when, name, band, "signal", level, _column(ys, index))


def forecast(
    result: Any,
    ys: Any = None,
    *,
    index: int | str = 0,
    times: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """The forecast of one measurement with its band, after the data.

    Args:
        result: That of `forecast`, for one series.
        ys: The data, to draw before it.
        index: The position of the measurement, or its name in `ys`.
        times: One for each row and step, or for each row if the last spacing goes on. By default
            the pandas index of `ys`, or else the row's number.
        level: That of the band.
        ax: Axes to draw on, or None for new ones.

    Returns:
        The axes.

    >>> years, ys, *_ = sj.datasets.nile()
    >>> ahead = sj.forecast(sj.models.local_level, {"q": 1469.1, "r": 15099}, ys, steps=5)
    >>> ax = sj.plot.forecast(ahead, ys, times=years)
    """
    steps, count = of_one_series(result.observation_means).shape
    index, name = find_column(ys, index, count)
    when = Times.of(times, ys, 0 if ys is None else len(ys), steps)
    band = [np.asarray(x)[:, index] for x in (result.observation_means, *result.interval(level))]
    return _frame(ax, when, name, band, "forecast", level, _column(ys, index))


def sample_forecast(
    result: Any,
    ys: Any = None,
    *,
    index: int | str = 0,
    times: Any = None,
    level: float = 0.95,
    paths: int = 10,
    ax: Axes | None = None,
) -> Axes:
    """The median and the band of sampled futures of one measurement, with a few of the paths.

    Args:
        result: That of `sample_forecast`, for one series.
        ys: The data, to draw before it.
        index: The position of the measurement, or its name in `ys`.
        times: One for each row and step, or for each row if the last spacing goes on. By default
            the pandas index of `ys`, or else the row's number.
        level: That of the band.
        paths: How many single paths to draw.
        ax: Axes to draw on, or None for new ones.

    Returns:
        The axes.

    >>> (years, ys, *_), params = sj.datasets.nile(), {"q": 1469.1, "r": 15099}
    >>> drawn = sj.sample_forecast(jax.random.key(0), sj.models.local_level, params, ys, steps=10)
    >>> ax = sj.plot.sample_forecast(drawn, ys, times=years)
    """
    drawn = of_one_series(result.observations, ndim=3)
    ax, (index, name) = axes(ax), find_column(ys, index, drawn.shape[2])
    past, drawn = 0 if ys is None else len(ys), drawn[..., index]
    when = Times.of(times, ys, past, drawn.shape[1])
    sound = np.isfinite(drawn).all(1)
    label = "median" + f" without {(~sound).sum()} failed paths of {len(drawn)}" * (not sound.all())
    shown = drawn[sound] if sound.any() else drawn
    band, lines = np.quantile(shown, [0.5, (1 - level) / 2, (1 + level) / 2], axis=0), len(ax.lines)
    _frame(ax, when, name, band, label, level, _column(ys, index))
    colour = ax.lines[lines].get_color()
    ax.plot(when.values[past:], drawn[:paths].T, color=colour, lw=0.5, alpha=0.5, zorder=1.9)
    return ax
