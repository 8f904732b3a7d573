"""Intervals from the profile likelihood, which need no quadratic approximation."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sigmajax._model.checks import warn
from sigmajax._model.state_space import Model
from sigmajax._problem.arguments import thaw
from sigmajax._problem.problem import DEFAULT_RULE
from sigmajax._report import Report, normal_quantile, report
from sigmajax._xla import (
    doing,
    each,
    is_eager,
    is_traced,
    namespace,
    narrated,
    run_on_host_or_compiled,
    to_host,
    together,
    with_own_settings,
)
from sigmajax.estimation.objective._objective import Objective, build_objective
from sigmajax.estimation.parameters._layout import entries
from sigmajax.estimation.profile._walk import Curves, follow_profile
from sigmajax.estimation.results._derivatives import refusing_derivatives
from sigmajax.estimation.results._fit import Fit
from sigmajax.estimation.results._reuse import check_same_problem, require_fit
from sigmajax.rules._base import Rule


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Profile:
    """The result of `profile`."""

    lower: Any
    upper: Any
    _fit: Fit
    _curves: Curves
    _values: Array
    """The entry's own value at each point of `_curves`."""
    _better: Array
    _level: float = field(metadata={"static": True})

    def summary(self) -> Report:
        """The estimates with their intervals, and any caveats."""
        if np.ndim(self._fit._status):
            raise ValueError("summary() needs one profile: pick it with jax.tree.map first.")
        layout, names = self._fit._layout, self._fit._layout.names()
        columns = [entries(x) for x in (self._fit.params, self.lower, self.upper)]
        table = [["parameter", "estimate", f"{100 * self._level:g}% interval, from", "to"]]
        table += [[names[i], *(f"{column[i]:.6g}" for column in columns)] for i in layout.estimated]
        unsure = layout.estimated[~np.asarray(self._curves.sure).all(1)]
        notes = self._caveat()
        if len(unsure):
            notes.append(
                "The filter or the optimiser failed before the end of the profile, so the interval "
                f"may be wider, for {', '.join(names[i] for i in unsure)}."
            )
        return report(["Intervals from the profile likelihood."], table, notes)

    def _caveat(self) -> list[str]:
        gain, layout = float(np.asarray(self._curves.best_gain).max()), self._fit._layout
        if not gain > 0:
            return []
        place = ", ".join(
            f"{layout.names()[i]} {np.asarray(self._better)[i]:.6g}" for i in layout.estimated
        )
        return [
            f"The profile found a better optimum, higher by {gain:.3g}, so these intervals are not "
            f"valid. Fit again from {place}."
        ]

    def __repr__(self) -> str:
        return f"Profile(lower={self.lower!r}, upper={self.upper!r})"


def _profile(objective: Objective, z: Array, *, level: float) -> tuple[Any, ...]:
    layout, given = objective.layout, objective.given
    top, p, xp = objective.with_information(to_host(z)), len(layout.estimated), namespace(given)

    def both_sides(k: Array) -> Curves:
        follow = partial(follow_profile, objective, top, normal_quantile(level), k)
        name = (
            "tracing" if is_traced(k) else f"{layout.names()[layout.estimated[k]]}, {k + 1} of {p}"
        )
        with doing(name):
            return each(follow, xp.array([-1, 1], z.dtype))

    curves = each(both_sides, xp.arange(p))
    natural = partial(layout.from_scaled, given=given)
    ends = together(natural, curves.end.T)
    values = together(natural, curves.coordinates.reshape(p, -1).T)[:, layout.estimated].T
    best = curves.best_z.reshape(-1, len(z))[curves.best_gain.argmax()]
    ordered = layout.unflatten(ends.min(0)), layout.unflatten(ends.max(0))
    return ordered, curves, values, objective.vector(best)


@with_own_settings
def profile(
    model: Model,
    fit: Fit,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    log_prior: Callable[[Any], Any] | None = None,
    level: float = 0.95,
    progress: bool | None = None,
) -> Profile:
    """Intervals from the profile likelihood: the values that a likelihood-ratio test would keep.

    They are far more accurate than standard errors on a short series, and exist at a boundary.

    Args:
        model: The fit's model, as are its `ys`, `inputs`, `rule` and `log_prior`.
        fit: A result of `fit` or `em`. Its constraints and fixed entries are kept.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        log_prior: A function from `params` to a scalar.
        level: The intervals' confidence level.
        progress: By default a call that takes over five seconds says what it is doing, on a
            terminal or in a notebook. True makes it do so anywhere, and False silences it.

    Returns:
        `lower` and `upper`, shaped like `params`, and `summary()`. An end that the data do not
        bound is the constraint's bound, or infinite.

    >>> model, ys = sj.models.local_level, sj.datasets.nile().ys
    >>> fit = sj.fit(model, {"q": 1, "r": 1}, ys, constraints=sj.positive)
    >>> ends = sj.profile(model, fit, ys)
    >>> print(f"{ends.lower['q']:.0f} to {ends.upper['q']:.0f}")
    252 to 5985
    """
    require_fit("profile", fit, log_prior)
    normal_quantile(level)
    shared = model, fit.params, ys, inputs, rule, log_prior
    objective = build_objective(*shared, scoring=True, layout=fit._layout)[0]
    z = _estimate(objective, fit)
    with narrated("profile", progress):
        found = run_on_host_or_compiled(_profile, objective, z, level=level)
    reason = "profile cannot be differentiated. Use information, whose inverse is a covariance."
    ends, *rest = refusing_derivatives(objective, found, reason)
    result = Profile(*thaw(ends), fit, *rest, level)  # type: ignore[call-arg]
    if is_eager(result):
        for caveat in result._caveat():
            warn(caveat)
    return result


def _estimate(objective: Objective, fit: Fit) -> Array:
    """The z of the fit, after a check that it was a fit to this problem."""
    with np.errstate(all="ignore"):
        z = objective.layout.to_free(objective.given) if fit._z is None else to_host(fit._z)
        if is_eager(objective):
            value = objective.evaluate_as_in_fit(z).value - objective.prior_of(objective.start)
            check_same_problem("profile", objective, fit, value)
    return z
