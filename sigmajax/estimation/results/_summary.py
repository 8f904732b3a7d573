"""A fit in words and tables."""

import collections
import math
from typing import Any

import jax
import numpy as np

from sigmajax._linalg import precision
from sigmajax._problem.arguments import with_fields
from sigmajax._report import Report, normal_quantile, report
from sigmajax.estimation._status import Status, is_optimum
from sigmajax.estimation.convergence._halving import integration_caveat
from sigmajax.estimation.convergence._verdict import Flag
from sigmajax.estimation.gradients._jumps import JUMP_ADVICE

_NEGLIGIBLE = 1e-6
"""A parameter's relative change along a flat direction, over the largest. Less is rounding."""

_WHOLE_POWER = 1e-3
"""How near a power must be to a multiple of 1/2, to be written as that."""

_SAME_OPTIMUM, _ROUNDINGS = 0.01, 1e3
"""Nats, and units in the last place. Ends whose values differ by less count as one optimum."""

_MOST_LISTED = 12
"""Parameters, for each other optimum. More would not fit in two lines."""

_WIDE_START = (
    "P0 is far wider than the noise, so the log-likelihood, AIC and BIC depend on its size. "
    "Compare only models with the same wide states or, if they are linear, list those in `diffuse`."
)

UNSETTLED = (
    "rules.iterated has not settled at these params, so its value is not yet the likelihood. "
    "Give it more iterations, or start nearer to the data."
)

_FAULTS = {
    Flag.JUMPS: JUMP_ADVICE,
    Flag.ROUGH: "The likelihood is rough in {}, so its top cannot be found exactly. For a table in "
    'the model, see "A measured table" in the recipes.',
}

_CAVEATS = {
    Flag.BOUNDARY: "At the boundary of a constraint, where no standard error applies: {}.",
    Flag.UNIDENTIFIED: "Not identifiable from these data: {}. Fix one, or give a prior.",
    Flag.MOVING: "Still away from the optimum: {}.",
    Flag.UNBOUNDED: "The likelihood grows without limit as these shrink: {}. Bound them, give a "
    "prior, or look for constant or repeated data.",
    Flag.SKEWED: "The likelihood is far from quadratic in {}: sj.profile gives better intervals.",
}


def entries(tree: Any, leading: tuple[int, ...] = ()) -> np.ndarray:
    """The numbers in a pytree, side by side after the `leading` axes."""
    arrays = [np.asarray(x) for x in jax.tree.leaves(with_fields(tree)) if hasattr(x, "shape")]
    return np.concatenate([x.reshape(*leading, -1) for x in arrays], axis=-1)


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
    layout, values = fit._layout, entries(fit.params)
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

    free, count, value = len(layout.free), int(fit._count), float(fit.log_likelihood)
    diffuse = 0 if fit._diffuse is None else int(fit._diffuse)
    aic, bic = (cost * (free + diffuse) - 2 * value for cost in (2, math.log(max(count, 1))))
    states = f"{diffuse} diffuse state{'s' * (diffuse > 1)}, " * (diffuse > 0)
    causes = faults(fit) + [UNSETTLED] * bool(fit._verdict and fit._verdict.unsettled)
    # A cause that is known replaces the general advice, which follows the semicolon.
    is_known = causes or fit.status == Status.INACCURATE
    heading = [
        f"Status: {str(fit.status).split(';')[0] if is_known else fit.status}.",
        f"{int(fit.iterations)} iterations, {free} free parameters, {states}{count} measurements.",
        f"Log-likelihood {value:.5f}, AIC {aic:.3f}, BIC {bic:.3f}.",
    ]
    notes = causes + integration_caveat(fit._halving) + _caveats(fit, values, shown) + _starts(fit)
    return report(heading, table, notes + [_WIDE_START] * bool(fit._wide))


def faults(fit: Any) -> list[str]:
    """In words, the parameters in which the likelihood was found to jump or to be rough."""
    names, flags = np.array(fit._layout.names()), np.asarray(fit._flags)
    concerned = {text: names[flags == flag] for flag, text in _FAULTS.items()}
    return [text.format(", ".join(some)) for text, some in concerned.items() if len(some)]


def _caveats(fit: Any, values: np.ndarray, shown: list[int]) -> list[str]:
    names, flags, notes = fit._layout.names(), np.asarray(fit._flags), []
    for flag, caveat in _CAVEATS.items():
        concerned = [names[i] for i in shown if flags[i] == flag]
        applies = bool(fit.converged or Flag.ROUGH in flags) != (
            flag in (Flag.MOVING, Flag.UNBOUNDED)
        )
        if concerned and applies and fit.status != Status.BAD_START:
            notes.append(caveat.format(", ".join(concerned)))
    if fit.converged and fit._verdict is not None:
        for name, places in fit._layout.covariances():
            lacking = np.asarray(fit._verdict.at_bound)[np.diagonal(places)].sum()
            if lacking:
                notes.append(f"{name} has rank {len(places) - lacking} of {len(places)}.")
        loose = [i for i in shown if flags[i] == Flag.UNIDENTIFIED]
        for direction in _echelon(np.asarray(fit._verdict.flat)[loose].T, values[loose]):
            notes.append(_combination([names[i] for i in loose], values[loose], direction))
        if (flags == Flag.BOUNDARY).any():
            notes.append("sj.profile gives an interval at a boundary too.")
    if fit.standard_errors is not None and not fit.converged:
        notes.append(
            "The other standard errors are from the expected information."
            if (flags == Flag.ROUGH).any()
            else "There are no standard errors away from an optimum."
        )
    if fit.status == Status.STALLED and values.dtype != np.float64:
        notes.append("Rounding error can do this too: try float64.")
    return notes


def _echelon(directions: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """The same flat directions, recombined so that each moves as few parameters as may be."""
    scale = np.where(values == 0, 1, np.abs(values))
    rows = [row / np.abs(row).max() for row in directions / scale if row.any()]
    for k in range(len(rows)):
        j = np.abs(rows[k]).argmax()
        if abs(rows[k][j]) > _NEGLIGIBLE:
            rows = [
                row / row[j] if i == k else row - row[j] / rows[k][j] * rows[k]
                for i, row in enumerate(rows)
            ]
    return [
        np.where(np.abs(row) > _NEGLIGIBLE, row, 0) * scale
        for row in rows
        if np.abs(row).max() > _NEGLIGIBLE
    ]


def _combination(names: list[str], values: np.ndarray, direction: np.ndarray) -> str:
    """A flat direction in words: as ratios or products if it changes all by whole powers."""
    *others, last = moved = np.flatnonzero(direction).tolist()
    if not others:
        return f"The likelihood does not depend on {names[last]} here."
    with np.errstate(all="ignore"):
        powers = direction / values / (direction[last] / values[last])
        whole = (
            np.abs(2 * powers - np.round(2 * powers))[moved].max()
            < _WHOLE_POWER
            < np.abs(powers[moved]).min()
        )
    if not whole:
        steps = ", ".join(f"{names[i]} by {direction[i] / direction[last]:.4g}" for i in moved)
        return f"The likelihood stays the same if these change in proportion: {steps}."

    def invariant(i: int) -> str:
        power = abs(round(2 * powers[i]) / 2)
        exponent = "" if power == 1 else f"^{power:g}"
        return f"{names[i]} {'/' if powers[i] > 0 else '*'} {names[last]}{exponent}"

    return f"Near this estimate the data see only {' and '.join(map(invariant, others))}."


def _starts(fit: Any) -> list[str]:
    """How many of several starts reached the best value, and where the others ended."""
    if fit._ends is None:
        return []
    vectors, values, statuses = map(np.asarray, fit._ends)
    names, near = (
        fit._layout.names(),
        _SAME_OPTIMUM + _ROUNDINGS * precision(values.dtype) * abs(values.max()),
    )
    best = values >= values.max() - near
    notes = [f"{best.sum()} of {len(values)} starts reached the best value."]
    left = ~best & is_optimum(statuses)
    failed = collections.Counter(Status(code).name for code in statuses[~best & ~left])
    while left.any():
        top = np.where(left, values, -np.inf).argmax()
        same = left & (values >= values[top] - near)
        place = ", ".join(
            f"{names[i]} {vectors[top, i]:.4g}" for i in fit._layout.free[:_MOST_LISTED]
        )
        below = values.max() - values[top]
        notes.append(f"{same.sum()} reached another optimum, lower by {below:.2f}: {place}.")
        left &= ~same
    return notes + [f"{count} ended as {name}." for name, count in failed.items()]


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
