"""A fit in words and tables."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from sigmajax._linalg import precision
from sigmajax._report import Report, report
from sigmajax.estimation._status import Status, is_optimum
from sigmajax.estimation.convergence._sandwich import series_needed
from sigmajax.estimation.convergence._verdict import Flag
from sigmajax.estimation.gradients._jumps import JUMP_ADVICE
from sigmajax.estimation.parameters._layout import entries
from sigmajax.estimation.results._table import columns

_NEGLIGIBLE = 1e-6
"""A parameter's relative change along a flat direction, over the largest. Less is rounding."""

_WHOLE_POWER = 1e-3
"""How near a power must be to a multiple of 1/2, to be written as that."""

_SAME_OPTIMUM, _ROUNDINGS = 0.01, 1e3
"""Nats, and units in the last place. Ends whose values differ by less count as one optimum."""

_MOST_LISTED = 12
"""Parameters, for each other optimum. More would not fit in two lines."""

_MOST_ROWS, _ROWS_KEPT = 100, 20
"""Of a table. Nobody reads a longer one, so only so many rows at each of its ends are shown."""

_MATERIAL = 0.25, 0.2, 0.1
"""A change of the log-likelihood that could tip an AIC; one of the estimates, in standard errors,
that would cost a 95% interval half a point of its coverage; and a tenth of a standard error."""

_HAS_DECIMALS = 1e10
"""Beyond this a log-likelihood's decimals are rounding error."""

_SCARCE = (
    "No robust error, since too few rows or series determine them: {}. No row does at a fold. "
    'Their usual errors, from information="observed", hold if the model is right for those data.'
)

WIDE_START = (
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


def _shortened(table: list[list[str]]) -> list[list[str]]:
    """A table of parameters, without its middle if it is very long."""
    header, *rows = table
    if len(rows) <= _MOST_ROWS:
        return table
    gap = [f"{len(rows) - 2 * _ROWS_KEPT:,} more in table()", *["..."] * (len(header) - 1)]
    return [header, *rows[:_ROWS_KEPT], gap, *rows[-_ROWS_KEPT:]]


def _listed(names: Sequence[str]) -> str:
    """The names, or the first of very many."""
    more = f" and {len(names) - _ROWS_KEPT:,} more" * (len(names) > _ROWS_KEPT)
    return ", ".join(names[:_ROWS_KEPT]) + more


def _number(x: Any, decimals: int = 3) -> str:
    """With so many decimals, if the number has them."""
    return f"{x:.{decimals}f}" if abs(x) < _HAS_DECIMALS else f"{x:.6g}"


def summarize(fit: Any, level: float) -> Report:
    """The report of one fit."""
    layout, found = fit._layout, columns(fit, level)
    names, values, errors = found["parameter"], found["estimate"], found["standard_error"]
    shown = [i for i in range(len(names)) if layout.source[i] == i]
    table = [["parameter", "estimate"], *([names[i], f"{values[i]:.6g}"] for i in shown)]
    if fit.covariance is not None:
        kind = "std. error" if fit._sandwich is None else "robust error"
        table[0] += [kind, f"{100 * level:g}% interval, from", "to"]
        for row, i in zip(table[1:], shown, strict=True):
            if layout.fixed[i] or np.isnan(errors[i]):
                row += ["fixed" if layout.fixed[i] else "-", "", ""]
            else:
                row += [f"{errors[i]:.5g}", *(f"{found[end][i]:.6g}" for end in ("lower", "upper"))]

    free, count, value = len(layout.free), int(fit._count), float(fit.log_likelihood)
    diffuse = int(fit._unknowns()) - free
    states = f"{diffuse} diffuse state{'s' * (diffuse > 1)}, " * (diffuse > 0)
    causes = faults(fit) + [UNSETTLED] * bool(fit._verdict and fit._verdict.inaccurate)
    # A cause that is known replaces the general advice, which follows the semicolon.
    is_known = causes or fit.status == Status.INACCURATE
    heading = [
        f"Status: {str(fit.status).split(';')[0] if is_known else fit.status}.",
        f"{int(fit.iterations)} iterations, {free} free parameters, {states}{count} measurements.",
        f"Log-likelihood {_number(value, 5)}, AIC {_number(fit.aic)}, BIC {_number(fit.bic)}.",
    ]
    notes = causes + integration_caveat(fit._halving) + _caveats(fit, values, shown) + _starts(fit)
    return report(heading, _shortened(table), notes + [WIDE_START] * bool(fit._wide))


def faults(fit: Any) -> list[str]:
    """In words, what is wrong with the start, or where the likelihood jumps or is rough."""
    if fit._cause:
        return [fit._cause]
    names, flags = np.array(fit._layout.names()), np.asarray(fit._flags)
    concerned = {text: names[flags == flag] for flag, text in _FAULTS.items()}
    return [text.format(_listed(some.tolist())) for text, some in concerned.items() if len(some)]


def integration_caveat(changes: Any) -> list[str]:
    """`Halving.changes` in words, if it matters."""
    if changes is None:
        return []
    value, shift, errors = sizes = np.append(changes, 0)[:3]
    if not np.isfinite(value):
        return [
            "The integration cannot be trusted: with half the step the filter fails at this "
            "estimate. Give discretize more substeps, and sj.filter then names the cause."
        ]
    if (np.abs(sizes) <= _MATERIAL).all():
        return []
    moves = f", and to first order the estimates by {shift:.2g} standard errors" * bool(shift > 0)
    factor = f"{np.exp(errors):.2g}" if errors < np.log(100) else "100 or more"
    widens = f" It multiplies a standard error by {factor}."
    return [
        f"The integration is too coarse: half the step changes the log-likelihood by {value:.3g}"
        f"{moves}.{widens * bool(abs(errors) > _MATERIAL[2])} Give discretize more substeps, or "
        "a max_step."
    ]


def _caveats(fit: Any, values: np.ndarray, shown: list[int]) -> list[str]:
    names, flags, notes = fit._layout.names(), np.asarray(fit._flags), []
    for flag, caveat in _CAVEATS.items():
        concerned = [names[i] for i in shown if flags[i] == flag]
        applies = bool(fit.converged or Flag.ROUGH in flags) != (
            flag in (Flag.MOVING, Flag.UNBOUNDED)
        )
        if concerned and applies and fit.status != Status.BAD_START:
            notes.append(caveat.format(_listed(concerned)))
    if fit.converged and fit._verdict is not None:
        notes += fit._layout.describe(np.asarray(fit._verdict.at_bound))
        loose = [i for i in shown if flags[i] == Flag.UNIDENTIFIED]
        directions = _echelon(np.asarray(fit._verdict.flat)[loose].T, values[loose])
        shared = (np.array(directions) != 0).sum(0) > 1
        for direction in directions[:_ROWS_KEPT]:
            alone = not (shared & (direction != 0)).any()
            notes.append(_combination([names[i] for i in loose], values[loose], direction, alone))
        if (flags == Flag.BOUNDARY).any():
            notes.append("sj.profile gives an interval at a boundary too.")
    if not fit.converged:
        notes += fit._layout.obstacles(values)
    if fit._no_errors:
        notes.append(f"There are no standard errors, since {fit._no_errors}")
    if fit._no_errors and not fit._verdict.root.size:
        notes.append("Nor is the optimum checked: the status is the optimiser's own.")
    if fit.covariance is not None and not fit.converged:
        notes.append(
            "The other standard errors are from the expected information."
            if (flags == Flag.ROUGH).any()
            else "There are no standard errors away from an optimum."
        )
    if fit.converged and fit._sandwich is not None and np.isnan(fit._sandwich).any():
        notes.append("There are too few rows for robust errors.")
    scarce = fit._rests_on_few() & np.isin(flags, [Flag.NONE, Flag.SKEWED])
    if fit.converged and scarce.any():
        notes.append(_SCARCE.format(_listed([names[i] for i in shown if scarce[i]])))
    if fit._few_series:
        notes.append(
            "The robust errors allow for dependence between nearby rows, but not for a lasting "
            f"offset of a whole series. That takes {series_needed(len(fit._layout.free))} series."
        )
    if fit.status == Status.STALLED and values.dtype != np.float64:
        notes.append("Rounding error can do this too: try float64.")
    return notes


def _echelon(directions: np.ndarray, values: np.ndarray) -> list[np.ndarray]:
    """The flat directions, recombined so that each moves as few parameters as may be."""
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


def _combination(names: list[str], values: np.ndarray, direction: np.ndarray, alone: bool) -> str:
    """A flat direction in words.

    If it `alone` moves its entries, and all by whole powers, those are ratios or products. Between
    equal values a product cannot be told from a sum.
    """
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
    if not (whole and alone) or np.allclose(abs(values[others]), abs(values[last]), 1e-6, 0):
        steps = _listed([f"{names[i]} by {direction[i] / direction[last]:.4g}" for i in moved])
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
    names = fit._layout.names()
    near = _SAME_OPTIMUM + _ROUNDINGS * precision(values.dtype) * abs(values.max())
    best = values >= values.max() - near
    notes = [f"{best.sum()} of {len(values)} starts reached the best value."]
    left = ~best & is_optimum(statuses)
    failed = collections.Counter(Status(code).name for code in statuses[~best & ~left])
    while left.any():
        top = np.where(left, values, -np.inf).argmax()
        same = left & (values >= values[top] - near)
        place = ", ".join(
            f"{names[i]} {vectors[top, i]:.4g}" for i in fit._layout.estimated[:_MOST_LISTED]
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
    for i in layout.estimated:
        table.append(
            [names[i], *(f"{x:.6g}" for x in np.quantile(values[:, i], [0.05, 0.5, 0.95]))]
        )
    return report(heading, _shortened(table))
