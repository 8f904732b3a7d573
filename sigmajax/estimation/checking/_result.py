"""The result of `check_likelihood`, and its words."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jax import Array

from sigmajax._report import Judged, Report, report
from sigmajax._system.series import row_name
from sigmajax._xla import static
from sigmajax.estimation.parameters._layout import entries
from sigmajax.rules._base import Rule
from sigmajax.rules._iterated import Iterated

_SCOPE = "This checks the approximation, and not the model: for that see sj.diagnose."

_MOST_NAMED = 5
"""Rows or series."""


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class LikelihoodCheck(Judged):
    """The result of `check_likelihood`."""

    log_likelihood: Array
    particle_log_likelihood: Array
    error: Array
    ok: Array
    _reliable: Array
    _by_series: Array
    _by_row: Array
    """The rule's terms less the particles', as is `_by_series`."""
    _rule: Rule = static()
    # Results stored by earlier versions lack the rest.
    params: Any = None
    """Given a `Fit`, its estimate as corrected by the particles."""
    shift: Any = None
    """The correction in standard errors, and `shift_error` its Monte Carlo error."""
    shift_error: Any = None
    _names: tuple[str, ...] = static(default=())
    _exact: bool = static(default=False)
    _singular: Array | None = None
    """Whether R lacks the inverse that particles need."""
    _outliers: Array | None = None
    """The rows that the filter believes, and better particles do not."""

    def summary(self) -> Report:
        """The two values or the corrections, where they part, and what to try."""
        if self._exact:
            heading = "The model is linear and Gaussian, so the log-likelihood is exact."
            table = [["method", "log-likelihood"], ["Kalman filter", f"{self.log_likelihood:.3f}"]]
            return report([heading if self.ok else "The filter failed."], table, [_SCOPE])
        if self._singular:
            heading = "R is singular, so particles cannot run, and this check cannot tell."
            return report([heading], self._values(), ["Check it with a little measurement noise."])
        if not self._reliable:
            heading = "The particles degenerate, so this check cannot tell."
            advice = "Check a shorter stretch of the data, or parameters nearer to the optimum."
            return report([heading], self._values(), [*self._captured(), advice])
        return self._of_values() if self.params is None else self._of_estimates()

    _report = summary

    def _values(self) -> list[list[str]]:
        return [
            ["method", "log-likelihood", "Monte Carlo error"],
            [repr(self._rule), f"{self.log_likelihood:.3f}", ""],
            ["particles", f"{self.particle_log_likelihood:.3f}", f"{self.error:.3f}"],
        ]

    def _of_values(self) -> Report:
        if self.ok:
            heading = "The rule agrees with the particles, and can be trusted here."
            return report([heading], self._values(), [_SCOPE])
        gap = abs(self.log_likelihood - self.particle_log_likelihood)
        heading = f"The rule is off by {gap:.3g}, and cannot be trusted here."
        estimates = "Pass a Fit in place of params to see how far the estimates are affected."
        notes = self._captured() or [self._where(), self._remedy()]
        return report([heading], self._values(), [*notes, estimates, _SCOPE])

    def _of_estimates(self) -> Report:
        table = [["parameter", "corrected", "shift, in standard errors", "Monte Carlo error"]]
        columns = (entries(tree) for tree in (self.params, self.shift, self.shift_error))
        for name, value, *moves in zip(self._names, *columns, strict=True):
            table.append([name, f"{value:.6g}", *("-" if x != x else f"{x:.2f}" for x in moves)])
        heading = (
            "No estimate is surely over half a standard error from the exact likelihood's."
            if self.ok
            else "Some estimates are over half a standard error from the exact likelihood's. "
            "Use the corrected params."
        )
        values = (
            f"The log-likelihood is {self.log_likelihood:.3f} by {self._rule!r}, and "
            f"{self.particle_log_likelihood:.3f} +- {self.error:.3f} by particles."
        )
        return report([heading], table, [values, *self._captured(), _SCOPE])

    def _captured(self) -> list[str]:
        """Which outliers have captured the filter, if that matters."""
        if self._outliers is None or not np.any(self._outliers):
            return []
        places = map(row_name, np.argwhere(np.asarray(self._outliers))[:_MOST_NAMED])
        return [f"The filter follows an outlier in {', '.join(places)}. Mark it as missing."]

    def _where(self) -> str:
        pooled = np.ndim(self._by_series) > 0
        gaps = np.abs(np.nan_to_num(self._by_series if pooled else self._by_row))
        worst = np.argsort(-gaps, kind="stable")[:_MOST_NAMED]
        named = ", ".join(str(i) for i in worst if gaps[i] >= gaps.max() / 10)
        return f"They part most in {'series' if pooled else 'rows'} {named}."

    def _remedy(self) -> str:
        advice = "Try sj.rules.iterated(), or a rule of higher order."
        if isinstance(self._rule, Iterated):
            advice = "Try more iterations, a rule of higher order within them, or a plain rule."
        return f"{advice} No rule mends a posterior that has several modes."
