"""A fit in words and tables."""

import collections
import math
from statistics import NormalDist
from typing import Any

import jax
import numpy as np

from sigmajax.estimation._status import Status
from sigmajax.estimation.uncertainty._covariance import Flag
from sigmajax.inference._report import Report, report

_CAVEATS = {
    Flag.BOUNDARY: "At the boundary of a constraint, where no standard error applies: {}.",
    Flag.UNIDENTIFIED: "Not identifiable from these data: {}. Fix one, or give a prior.",
    Flag.MOVING: "Still away from the optimum: {}.",
}


def entries(tree: Any, leading: tuple[int, ...] = ()) -> np.ndarray:
    """The numbers in a pytree, side by side after the `leading` axes."""
    arrays = [np.asarray(x) for x in jax.tree.leaves(tree) if hasattr(x, "shape")]
    return np.concatenate([x.reshape(*leading, -1) for x in arrays], axis=-1)


def normal_quantile(level: float) -> float:
    """The half-width, in standard deviations, of a central interval."""
    if not 0 < level < 1:
        raise ValueError(f"level must lie between 0 and 1, got {level!r}.")
    return NormalDist().inv_cdf((1 + level) / 2)


def _interval(value: float, reach: float, low: float, high: float) -> np.ndarray:
    """value +- reach, taken on the log or logit scale that keeps it between the bounds."""
    sides = np.array([-reach, reach], float)
    with np.errstate(over="ignore"):
        if math.isfinite(low) and math.isfinite(high):
            below, above = value - low, high - value
            odds = above / below * np.exp(-sides * (1 / below + 1 / above))
            return low + (high - low) / (1 + odds)
        if math.isfinite(low) or math.isfinite(high):
            bound = low if math.isfinite(low) else high
            return bound + (value - bound) * np.exp(sides / (value - bound))
    return value + sides


def summarize(fit: Any, level: float) -> Report:
    """The report of one fit."""
    layout, values, flags = fit._layout, entries(fit.params), np.asarray(fit._flags)
    names = layout.names()
    shown = [i for i in range(len(names)) if layout.source[i] == i]
    table = [["parameter", "estimate"], *([names[i], f"{values[i]:.6g}"] for i in shown)]
    if fit.standard_errors is not None:
        errors, quantile = entries(fit.standard_errors), normal_quantile(level)
        table[0] += ["std. error", f"{100 * level:g}% interval, from", "to"]
        for row, i in zip(table[1:], shown, strict=True):
            if layout.fixed[i] or np.isnan(errors[i]):
                row += ["fixed" if layout.fixed[i] else "-", "", ""]
            else:
                ends = _interval(values[i], quantile * errors[i], layout.low[i], layout.high[i])
                row += [f"{errors[i]:.5g}", *(f"{end:.6g}" for end in ends)]

    k, count, value = len(layout.free), int(fit._count), float(fit.log_likelihood)
    aic, bic = 2 * k - 2 * value, k * math.log(max(count, 1)) - 2 * value
    heading = [
        f"Status: {fit.status}.",
        f"{int(fit.iterations)} iterations, {k} free parameters, {count} measurements.",
        f"Log-likelihood {value:.5f}, AIC {aic:.3f}, BIC {bic:.3f}.",
    ]
    notes = []
    for flag, caveat in _CAVEATS.items():
        concerned = [names[i] for i in shown if flags[i] == flag]
        if (
            concerned
            and fit.status != Status.BAD_START
            and bool(fit.converged) != (flag == Flag.MOVING)
        ):
            notes.append(caveat.format(", ".join(concerned)))
    if fit.standard_errors is not None and not fit.converged:
        notes.append("There are no standard errors away from an optimum.")
    if fit.status == Status.STALLED and values.dtype != np.float64:
        notes.append("Rounding error can do this too: try float64.")
    return report(heading, table, notes)


def summarize_batch(fits: Any) -> Report:
    """The report of a vmapped batch: how the fits ended, and the spread of their estimates."""
    statuses, layout = np.asarray(fits.status), fits._layout
    values = entries(fits.params, statuses.shape).reshape(statuses.size, -1)
    counts = collections.Counter(statuses.ravel().tolist()).most_common()
    heading = [f"{count} of {statuses.size} fits: {Status(code)}." for code, count in counts]
    table, names = [["parameter", "5% of fits", "median", "95% of fits"]], layout.names()
    for i in layout.free:
        table.append(
            [names[i], *(f"{x:.6g}" for x in np.quantile(values[:, i], [0.05, 0.5, 0.95]))]
        )
    return report(heading, table)
