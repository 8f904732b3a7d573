"""Make sure that a `Fit` which is handed back belongs to the model and data that come with it."""

from typing import Any

import jax
import numpy as np

from sigmajax._problem.arguments import freeze, with_fields
from sigmajax._xla import is_eager, known, to_host
from sigmajax.estimation.objective._objective import Objective, priors_along
from sigmajax.estimation.results._fit import Fit

_ROUNDING_MARGIN, _SAME_VALUE = 10, 1e-6
"""A multiple of the rounding error, and a share of the value. The same problem gives the fit's
log-likelihood within their sum, even from other compiled code."""

NOT_TAKEN: Any = object()
"""The `log_prior` of a function that has no use for one."""


def is_same_value(objective: Objective, now: Any, then: Any) -> Any:
    """Whether two log-likelihoods can be those of one problem."""
    allowed = _ROUNDING_MARGIN * objective.likelihood.rounding() + _SAME_VALUE * abs(then)
    return abs(now - then) <= allowed


def _had_prior(fit: Fit) -> bool | None:
    """None if that cannot be told: of the oldest fits, and of other stored ones under `jit`."""
    if fit._log_priors is not None or fit._has_prior is None:
        return True if fit._log_priors is not None else None
    return known(fit._has_prior) if is_eager(fit._has_prior) else None


def require_fit(name: str, fit: Any, log_prior: Any, without_errors: str | None = None) -> None:
    """Refuse all but one fit, which had a prior if and only if one is given now.

    If its covariance is needed, `without_errors` is what its params alone are good for.
    """
    if not isinstance(fit, Fit):
        raise TypeError(f"fit must be the result of sj.fit or sj.em, got {type(fit).__name__}.")
    if np.ndim(fit._status):
        raise ValueError(f"{name} needs one fit: call it inside jax.vmap for a batch.")
    lacking = fit.covariance is None or fit._verdict is None or known(~to_host(fit.converged))
    if without_errors and lacking:
        raise ValueError(
            f"{name} needs a fit that has converged, with standard errors from this version. Fit "
            f"again, or pass fit.params {without_errors}."
        )
    if log_prior is None and _had_prior(fit):
        raise ValueError(f"The fit had a log_prior, so {name} needs the same.")
    if log_prior not in (None, NOT_TAKEN) and _had_prior(fit) is False:
        raise ValueError(f"The fit had no log_prior, so {name} takes none. Fit again with it.")


def _has_same_prior(objective: Objective, fit: Fit) -> bool:
    """Whether the prior is the fit's at each of its iterates, but for a constant."""
    if fit._log_priors is None or objective.log_prior is None:
        return True
    iterates = jax.tree.leaves(freeze(with_fields(fit.history.params)))
    now, then = to_host((priors_along(objective.log_prior, iterates), fit._log_priors))
    last = int(fit.iterations)
    now, then = (values[: last + 1] - values[last] for values in (now, then))
    return bool(is_same_value(objective, now, then)[np.isfinite(then)].all())


def check_same_problem(name: str, objective: Objective, fit: Fit, log_likelihood: Any) -> None:
    """In an eager call, refuse a fit of another likelihood or prior than is given now."""
    if not is_eager((objective, log_likelihood)):
        return
    now, then = float(log_likelihood), float(fit.log_likelihood)
    if not is_same_value(objective, now, then):
        raise ValueError(
            f"fit has the log-likelihood {then:.8g}, but these arguments give {now:.8g} at its "
            f"params. Give {name} the model, ys, inputs and rule of a fit that has converged."
        )
    if not _has_same_prior(objective, fit):
        raise ValueError(f"The fit had another log_prior than this, and {name} needs the same.")
