"""What is left over when the model has been fitted: innovations and residuals."""

from typing import Any

import numpy as np
from scipy.special import ndtri

from sigmajax._report import normal_quantile
from sigmajax.plot._labels import Times, axes, column_names, of_one_series, plain, whole_ticks

_GREY: dict[str, Any] = {"color": "0.9", "zorder": 0}


def diagnostics(result: Any, ys: Any = None, *, times: Any = None, ax: Any = None) -> np.ndarray:
    """The standardized innovations, their squares, autocorrelations and quantiles, with 95% bands.

    Args:
        result: That of `diagnose`, for one series.
        ys: The data, of which only the names and the times are used.
        times: One for each row. By default the pandas index of `ys`, or else the row's number.
        ax: Four axes to draw on, or None for new ones.

    Returns:
        The four axes.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> checks = sj.diagnose(sj.models.local_level, params, ys)
    >>> sj.plot.diagnostics(checks).shape
    (4,)
    """
    z = of_one_series(result.standardized_innovations)
    correlations = np.asarray(result.autocorrelations)
    series, squares, memory, quantiles = (ax := axes(ax, 2, 2, (9, 6))).ravel()
    when, reach = Times.of(times, ys, len(z)), normal_quantile(0.95)
    for j, name in enumerate(column_names(ys, z.shape[1])):
        seen = np.sort(z[~np.isnan(z[:, j]), j])
        series.plot(when.values, z[:, j], ".", label=plain(name))
        memory.plot(np.arange(len(correlations)) + 1, correlations[:, j], "o")
        quantiles.plot(ndtri((np.arange(len(seen)) + 0.5) / len(seen)), seen, ".")
    series.axhspan(-reach, reach, **_GREY)
    series.legend()
    squares.plot(when.values, result.nis, "k.")
    squares.fill_between(when.values, *np.asarray(result.nis_band).T, step="mid", **_GREY)
    chance = reach / np.sqrt(max(np.isfinite(z).sum(0).mean(), 1))
    memory.axhspan(-chance, chance, **_GREY)
    quantiles.axline((0, 0), slope=1, color="0.6", zorder=0)

    when.mark(series)
    when.mark(squares)
    whole_ticks(memory)
    series.set_title("Standardized innovations")
    squares.set_title("Normalized innovation squared")
    memory.set(title="Autocorrelation", xlabel="lag")
    quantiles.set(title="Quantiles", xlabel="Gaussian", ylabel="observed")
    return ax


def residuals(
    result: Any, ys: Any = None, *, times: Any = None, level: float = 0.95, ax: Any = None
) -> np.ndarray:
    """The measurement residuals, which show outliers, above those of the states, which show breaks.

    Args:
        result: That of `residuals`, for one series. A column without any noise is left out.
        ys: The data, of which only the names and the times are used.
        times: One for each row. By default the pandas index of `ys`, or else the row's number.
        level: The share of the residuals that the grey band holds if the model is right.
        ax: Two axes to draw on, or None for new ones.

    Returns:
        The two axes.

    >>> years, ys, *_ = sj.datasets.nile()
    >>> found = sj.residuals(sj.models.local_level, {"q": 1469.1, "r": 15099}, ys)
    >>> sj.plot.residuals(found, times=years).shape
    (2,)
    """
    measurement, process = map(of_one_series, (result.measurement, result.process))
    ax, when = axes(ax, 2, 1, (7, 5.5)), Times.of(times, ys, len(process))
    names = column_names(ys, measurement.shape[1]), [f"x[{i}]" for i in range(process.shape[1])]
    titles = "Measurement noise: outliers", "Process noise: breaks"
    for panel, z, own, title in zip(ax.ravel(), (measurement, process), names, titles, strict=True):
        drawn = np.flatnonzero(np.isfinite(z).any(0))
        for j in drawn:
            panel.plot(when.values, z[:, j], ".-", lw=0.6, label=plain(own[j]))
        panel.axhspan(-normal_quantile(level), normal_quantile(level), **_GREY)
        panel.set(title=title, ylabel="standard deviations")
        if len(drawn):
            when.mark(panel)
            panel.legend()
    return ax


def backtest(result: Any, ys: Any = None, *, ax: Any = None) -> Any:
    """The RMS error against the horizon, beside the error that the model itself expects.

    Args:
        result: That of `backtest`. Pooled series count together.
        ys: The data, of which only the names are used.
        ax: The axes to draw on, or None for new ones.

    Returns:
        The axes.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> ax = sj.plot.backtest(sj.backtest(sj.models.local_level, params, ys, steps=5))
    """
    errors = result._root_mean_square(result.errors)
    expected = result._root_mean_square(np.sqrt(np.diagonal(result.covs, 0, -2, -1)))
    ax, horizons = axes(ax), np.arange(len(errors)) + 1
    for j, name in enumerate(column_names(ys, errors.shape[1])):
        (line,) = ax.plot(horizons, errors[:, j], "o-", markersize=3, label=plain(name))
        label = None if j else "as the model expects"
        ax.plot(horizons, expected[:, j], "--", color=line.get_color(), label=label)
    whole_ticks(ax)
    ax.set(xlabel="rows ahead", ylabel="RMS error", ylim=(0, None))
    ax.legend()
    return ax
