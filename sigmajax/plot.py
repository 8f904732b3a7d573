"""Pictures of results, with matplotlib. Each function draws on the axes given, or on new ones.

Install the `plot` extra to use them.
"""

import warnings
from statistics import NormalDist
from typing import Any

import jax
import numpy as np
from jax.flatten_util import ravel_pytree

from sigmajax._model.checks import as_array
from sigmajax._model.state_space import Model
from sigmajax._problem.data import as_measurements
from sigmajax._problem.problem import DEFAULT_RULE
from sigmajax._report import normal_quantile
from sigmajax.estimation.gradients._score import build_problem_to_differentiate
from sigmajax.estimation.parameters._layout import Layout
from sigmajax.estimation.results._summary import entries
from sigmajax.inference._runs import total_log_likelihood
from sigmajax.rules._base import Rule

try:
    import matplotlib.pyplot as plt
    from matplotlib.axes import Axes
    from matplotlib.ticker import MaxNLocator
except ImportError as error:
    raise ImportError('sigmajax.plot needs matplotlib: pip install "sigmajax[plot]".') from error

__all__ = ["diagnostics", "forecast", "history", "likelihood", "profile", "states"]

_TOO_WIDE = 10
"""A band's half-width, over the range that the later rows take up."""


def _axes(ax: Axes | None) -> Axes:
    return plt.subplots(figsize=(7, 3.5), layout="constrained")[1] if ax is None else ax


def _times(times: Any, rows: int) -> np.ndarray:
    times = np.arange(rows) if times is None else np.asarray(times)
    if times.shape != (rows,):
        raise ValueError(
            f"times must have shape ({rows},), one for each row drawn, got {times.shape}."
        )
    return times


def _of_one_series(rows: Any) -> np.ndarray:
    if np.ndim(rows) != 2:
        raise ValueError("result must be that of one series: pass one series' ys to make it.")
    return np.asarray(rows)


def _band(ax: Axes, times: Any, mean: Any, low: Any, high: Any, level: float, label: str) -> None:
    (line,) = ax.plot(times, mean, label=f"{label}, {100 * level:g}% band")
    ax.fill_between(times, low, high, color=line.get_color(), alpha=0.25, lw=0)


def _data(ax: Axes, times: Any, ys: Any, index: int) -> None:
    ys = np.asarray(as_measurements(ys))
    label = None if "data" in ax.get_legend_handles_labels()[1] else "data"
    ax.plot(times, ys[:, index if ys.shape[1] > 1 else 0], "k.", markersize=4, label=label)


def _settled_rows(mean: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Those whose band is not so wide, as after a diffuse start, that it would hide the others."""
    known = np.isfinite(mean + reach)
    if not known.any():
        return known
    later_half = mean[known][known.sum() // 2 :]
    scale = np.ptp(later_half) + reach[known][-1]
    return known & ((reach <= _TOO_WIDE * scale) | (scale == 0))


def _framed(ax: Axes, ends: np.ndarray, settled: np.ndarray, data: Any) -> np.ndarray:
    """Fit the axis to the data and the settled rows of a band, and cut the others off beyond it."""
    if settled.all() or not settled.any():
        return ends
    shown = np.append(ends[:, settled], np.append(data, ax.get_ylim() if ax.has_data() else []))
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


def _position(name: str, names: list[str]) -> int:
    if name not in names:
        raise ValueError(f"name must be one of {names}, got {name!r}.")
    return names.index(name)


def _plain(text: str) -> str:
    """Keep matplotlib from reading a name as mathematics."""
    return text.replace("$", r"\$")


def states(
    result: Any,
    ys: Any = None,
    *,
    index: int = 0,
    times: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """State `index` of a `filter` or `smooth` result, with its band, against `times` (T,).

    `ys`, of shape (T,) or (T, d), is drawn with it if one of its columns measures that state. The
    axis leaves out bands that are far wider than the last, as after a diffuse start.

    >>> years, ys, *_ = sj.datasets.nile()
    >>> smoothed = sj.smooth(sj.models.local_level, {"q": 1469.1, "r": 15099}, ys)
    >>> ax = sj.plot.states(smoothed, ys, times=years)
    """
    ax, when = _axes(ax), _times(times, len(_of_one_series(result.means)))
    mean, variance = np.asarray(result.means)[:, index], np.asarray(result.covs)[:, index, index]
    reach = normal_quantile(level) * np.sqrt(np.maximum(variance, 0))
    settled = _settled_rows(mean, reach)
    column = None if ys is None else _measuring(ys, np.asarray(result.means), index, settled)
    data: Any = [] if column is None else np.asarray(as_measurements(ys))[:, column]
    low, high = _framed(ax, np.stack([mean - reach, mean + reach]), settled, data)
    _band(ax, when, np.where(np.isinf(reach), np.nan, mean), low, high, level, "state")
    if column is not None:
        _data(ax, when, ys, column)
    elif ys is not None:
        ax.set_title(
            f"The data do not measure x[{index}] directly, and are not drawn.", size="small"
        )
    ax.set(xlabel="row" if times is None else "time", ylabel=f"x[{index}]")
    ax.legend()
    return ax


def forecast(
    result: Any,
    ys: Any = None,
    *,
    index: int = 0,
    times: Any = None,
    level: float = 0.95,
    ax: Axes | None = None,
) -> Axes:
    """Measurement `index` of a `forecast` result, with its band, after the data `ys` (T, d).

    `times` has shape (T + steps,), or (T,) if its last spacing goes on, or without `ys` (steps,).

    >>> years, ys, *_ = sj.datasets.nile()
    >>> ahead = sj.forecast(sj.models.local_level, {"q": 1469.1, "r": 15099}, ys, steps=5)
    >>> ax = sj.plot.forecast(ahead, ys, times=years)
    """
    ax, past, steps = _axes(ax), 0 if ys is None else len(ys), len(_of_one_series(result.means))
    if times is not None and len(times) == past > 1:
        times = np.asarray(times)
        times = np.append(times, times[-1] + (times[-1] - times[-2]) * np.arange(1, steps + 1))
    when = _times(times, past + steps)
    mean, low, high = (
        np.asarray(x)[:, index] for x in (result.observation_means, *result.interval(level))
    )
    _band(ax, when[past:], mean, low, high, level, "forecast")
    if ys is not None:
        _data(ax, when[:past], ys, index)
    ax.set(xlabel="row" if times is None else "time", ylabel=f"y[{index}]")
    ax.legend()
    return ax


def diagnostics(result: Any, *, times: Any = None, ax: Any = None) -> np.ndarray:
    """Four panels from a `diagnose` result, on axes of shape (4,) or (2, 2), with 95% bands.

    They show the standardized innovations, their normalized squares, their autocorrelations and
    their quantiles against the Gaussian's.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> checks = sj.diagnose(sj.models.local_level, params, ys)
    >>> sj.plot.diagnostics(checks).shape
    (4,)
    """
    if ax is None:
        ax = plt.subplots(2, 2, figsize=(9, 6), layout="constrained")[1].ravel()
    if np.size(ax) != 4:
        raise ValueError(f"ax must hold four axes, got {np.size(ax)}.")
    series, squares, memory, quantiles = np.ravel(ax)
    z, correlations = (
        _of_one_series(result.standardized_innovations),
        np.asarray(result.autocorrelations),
    )
    when, reach, grey = _times(times, len(z)), normal_quantile(0.95), {"color": "0.9", "zorder": 0}
    for j, column in enumerate(z.T):
        seen = np.sort(column[~np.isnan(column)])
        series.plot(when, column, ".", label=f"y[{j}]")
        memory.plot(np.arange(len(correlations)) + 1, correlations[:, j], "o")
        quantiles.plot(
            [NormalDist().inv_cdf((i + 0.5) / len(seen)) for i in range(len(seen))], seen, "."
        )
    series.axhspan(-reach, reach, **grey)
    series.legend()
    squares.plot(when, result.nis, "k.")
    squares.fill_between(when, *np.asarray(result.nis_band).T, step="mid", **grey)
    chance = reach / np.sqrt(max(np.isfinite(z).sum(0).mean(), 1))
    memory.axhspan(-chance, chance, **grey)
    quantiles.axline((0, 0), slope=1, color="0.6", zorder=0)
    for panel in (series, squares, memory):
        panel.set_xlabel("lag" if panel is memory else "row" if times is None else "time")
        if panel is memory or when.dtype.kind in "iu":
            panel.xaxis.set_major_locator(MaxNLocator("auto", integer=True, steps=[1, 2, 5, 10]))
    series.set_title("Standardized innovations")
    squares.set_title("Normalized innovation squared")
    memory.set_title("Autocorrelation")
    quantiles.set(title="Quantiles", xlabel="Gaussian", ylabel="observed")
    return np.asarray(ax)


def likelihood(
    model: Model,
    params: Any,
    ys: Any,
    *,
    name: str,
    values: Any,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    ax: Axes | None = None,
) -> Axes:
    """The log-likelihood as one parameter takes `values` (N,), with the others held at `params`.

    `name` is as in a fit's summary, such as "q" or "A[0,1]". The other arguments are those of
    `log_likelihood`.

    >>> params, ys = {"q": 1469.1, "r": 15099}, sj.datasets.nile().ys
    >>> ax = sj.plot.likelihood(sj.models.local_level, params, ys, name="q", values=[1e3, 2e3])
    """
    problem, params = build_problem_to_differentiate(model, params, ys, inputs, rule)
    position, values = _position(name, Layout(params, [], None).names()), as_array("values", values)
    z, unravel = ravel_pytree(params)
    curve = jax.vmap(lambda x: total_log_likelihood(problem, unravel(z.at[position].set(x))))
    ax = _axes(ax)
    ax.plot(values, curve(values.astype(z.dtype)), label=repr(rule))
    ax.set(xlabel=_plain(name), ylabel="log-likelihood")
    return ax


def history(result: Any, *, name: str | None = None, ax: Axes | None = None) -> Axes:
    """The log-likelihood of a `fit` or `em` result by iteration, or the parameter `name`.

    >>> ys = sj.datasets.nile().ys
    >>> result = sj.fit(sj.models.local_level, {"q": 1, "r": 1}, ys, constraints=sj.positive)
    >>> ax = sj.plot.history(result, name="q")
    """
    values = np.asarray(result.history.log_likelihood)
    if name is not None:
        table = entries(result.history.params, values.shape)
        values = table[:, _position(name, result._layout.names())]
    ax = _axes(ax)
    ax.plot(values[: int(result.iterations) + 1], ".-")
    ax.set(xlabel="iteration", ylabel="log-likelihood" if name is None else _plain(name))
    ax.xaxis.set_major_locator(MaxNLocator(integer=True))
    return ax


def profile(result: Any, *, name: str, ax: Axes | None = None) -> Axes:
    """The curve of the parameter `name` in a `profile` result, and the quadratic approximation.

    >>> model, ys = sj.models.local_level, sj.datasets.nile().ys
    >>> fit = sj.fit(model, {"q": 1, "r": 1}, ys, constraints=sj.positive)
    >>> ax = sj.plot.profile(sj.profile(model, fit, ys), name="q")
    """
    fit, cut = result._fit, -(normal_quantile(result._level) ** 2) / 2
    k = _position(name, [fit._layout.names()[i] for i in fit._layout.free])
    estimate, falls = entries(fit.params)[fit._layout.free[k]], np.ravel(result._curves.falls[k])
    shown = falls < -3 * cut
    x, y = np.append(np.asarray(result._values[k])[shown], estimate), np.append(-falls[shown], 0)
    x, y, ax = np.sort(x), y[np.argsort(x)], _axes(ax)
    ax.plot(x, y, "o-", markersize=3, label="profile")
    if fit.standard_errors is not None:
        grid, error = (
            np.linspace(x[0], x[-1], 200),
            entries(fit.standard_errors)[fit._layout.free[k]],
        )
        ax.plot(grid, -(((grid - estimate) / error) ** 2) / 2, "--", label="quadratic")
    ax.axhline(cut, color="0.6", zorder=0, label=f"{100 * result._level:g}% level")
    ax.set(
        xlabel=_plain(name), ylabel="log-likelihood less its maximum", ylim=(2 * cut, y.max() + 0.2)
    )
    ax.legend()
    return ax
