"""Set fits of the same data side by side."""

import collections
from collections.abc import Mapping
from typing import Any

import numpy as np

from sigmajax._report import Report, report
from sigmajax._xla import is_traced
from sigmajax.estimation.results._fit import Fit
from sigmajax.estimation.results._summary import WIDE_START

_PRIOR = "With a prior, an estimate is not the likelihood's maximum, as AIC and BIC assume: {}."
_NOT_RANKED = (
    "The fits differ in their diffuse states, so they cannot be ranked against each other: a "
    "change of units would change the order. Those with as many are ranked among themselves. To "
    "rank all, estimate those starts as parameters in m0, with zeros in P0."
)
_SAME_UNITS = (
    "A diffuse log-likelihood depends on the units of the diffuse states, and of any input that "
    "multiplies one. A ranking holds only if those are the same in all its fits."
)
_UNCHECKED = "These were stored without a record of their data, which could not be checked: {}."


def _check(fits: Any) -> None:
    if not (isinstance(fits, Mapping) and fits and all(isinstance(x, Fit) for x in fits.values())):
        raise TypeError(
            'fits must be a dict of results of sj.fit or sj.em, such as {"level": fit}, got '
            f"{type(fits).__name__}."
        )
    if any(is_traced(fit._status) or np.ndim(fit._status) for fit in fits.values()):
        raise ValueError(
            "compare prints single fits, outside jit and vmap. For a batch, use fit.aic or fit.bic."
        )
    counts = {name: int(fit._count) for name, fit in fits.items()}
    checksums = {name: int(fit._data) for name, fit in fits.items() if fit._data is not None}
    for marks, how in (counts, "number of measurements"), (checksums, "values, order or precision"):
        if others := [name for name in marks if marks[name] != next(iter(marks.values()))]:
            raise ValueError(
                f"compare needs fits of the same data, but those of {others[0]!r} and "
                f"{next(iter(marks))!r} differ in their {how}. Likelihoods of different data, or "
                "of the same data on another scale, cannot be compared."
            )


def _caveats(fits: Mapping[Any, Fit]) -> list[str]:
    concerned = {
        "Not converged, so the log-likelihood is not the maximum: {}.": lambda fit: (
            not fit.converged
        ),
        _PRIOR: lambda fit: fit._has_prior,
        "In {}: " + WIDE_START: lambda fit: fit._wide,
        _UNCHECKED: lambda fit: fit._data is None,
    }
    named = {
        text: [str(k) for k, fit in fits.items() if test(fit)] for text, test in concerned.items()
    }
    return [text.format(", ".join(names)) for text, names in named.items() if names]


def _diffuse_states(fit: Fit) -> int:
    return int(fit._unknowns()) - len(fit._layout.free)


def _ranked(fits: Mapping[Any, Fit]) -> list[list[str]]:
    """A row for each fit, with the lowest AIC first."""
    rows, best = [], min(float(fit.aic) for fit in fits.values())
    for name, fit in sorted(fits.items(), key=lambda item: float(item[1].aic)):
        criteria = (f"{x:.3f}" for x in (fit.aic, fit.bic, float(fit.aic) - best))
        rows.append([str(name), f"{fit.log_likelihood:.3f}", str(int(fit._unknowns())), *criteria])
    return rows


def compare(fits: Mapping[Any, Fit]) -> Report:
    """A table of several models' fits to the same data, with the lowest AIC first.

    Args:
        fits: A dict from names to results of `fit` or `em`. Fits of different data are refused.

    Returns:
        Text to print, which a notebook shows as a table. Each fit has its log-likelihood, its
        number of parameters, diffuse states included, its AIC and its BIC. Any caveats follow.
        Fits with different numbers of diffuse states are in groups, and not ranked between those.

    >>> model, start, ys = sj.models.local_level, {"q": 1e-9, "r": 1e4}, sj.datasets.nile().ys
    >>> steady = sj.fit(model, start, ys, constraints=sj.positive, fixed={"q": True})
    >>> moving = sj.fit(model, start | {"q": 1e3}, ys, constraints=sj.positive)
    >>> print(sj.compare({"steady": steady, "moving": moving}).splitlines()[3].split()[:3])
    ['moving', '-644.978', '2']
    """
    _check(fits)
    groups: dict[int, dict[Any, Fit]] = collections.defaultdict(dict)
    for name, fit in fits.items():
        groups[_diffuse_states(fit)][name] = fit
    heading = f"Fits to the same {int(next(iter(fits.values()))._count)} measurements"
    header = ["model", "log-likelihood", "parameters", "AIC", "BIC", "AIC above the best"]
    notes = _caveats(fits) + [_SAME_UNITS] * any(k and len(x) > 1 for k, x in groups.items())
    if len(groups) == 1:
        return report([f"{heading}."], [header, *_ranked(fits)], notes)
    rows = [
        [*row[:-1], row[-1] if len(group) > 1 else "-", str(count)]
        for count, group in sorted(groups.items(), reverse=True)
        for row in _ranked(group)
    ]
    header[-1:] = "AIC above the best of its group", "diffuse states"
    heading += f", in {len(groups)} groups that cannot be ranked against each other."
    return report([heading], [header, *rows], [*notes, _NOT_RANKED])
