"""Make sure that a `Fit` which is handed back belongs to the model and data that come with it."""

from typing import Any

from sigmajax._xla import is_eager
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.results._fit import Fit

_ROUNDING_MARGIN, _SAME_VALUE = 10, 1e-6
"""A multiple of the rounding error, and a share of the value. The same problem gives the fit's
log-likelihood within their sum, even from other compiled code."""


def check_same_problem(name: str, objective: Objective, fit: Fit, log_likelihood: Any) -> None:
    """In an eager call, refuse a fit whose log-likelihood is not the one found at its params."""
    if not is_eager((objective, log_likelihood)):
        return
    now, then = float(log_likelihood), float(fit.log_likelihood)
    if not abs(now - then) <= _ROUNDING_MARGIN * objective.rounding() + _SAME_VALUE * abs(then):
        raise ValueError(
            f"fit has the log-likelihood {then:.8g}, but these arguments give {now:.8g} at its "
            f"params. Give {name} the model, ys, inputs and rule of a fit that has converged."
        )
