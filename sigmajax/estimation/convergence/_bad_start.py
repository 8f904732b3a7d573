"""Tell when the start is to blame, and why."""

from typing import Any

import jax
import numpy as np
from jax import Array

from sigmajax._xla import namespace, to_host
from sigmajax.estimation._status import Status, is_optimum
from sigmajax.estimation.convergence._verdict import Flag, Verdict
from sigmajax.estimation.objective._objective import Objective, prior_along

_WILD = 1e8
"""Standard deviations by which a prediction misses, or times by which it exceeds the data. No mere
choice of units does that."""

_BLOWN_UP = (
    "At the start the predictions blow up, to a log-likelihood of {:.3g}, and the fit has not "
    "recovered. Check the start's units and stability, for example with sj.simulate."
)
_OR_THE_STEP = " If the equation is stiff there, give discretize more substeps, or a max_step."


def blown_up(objective: Objective, first: Array, last: Array, verdict: Verdict) -> Verdict:
    """Blame the start for a fit that began with wild predictions and has ended with them."""
    xp, count = namespace(first, last), objective.likelihood.count()
    size = xp.nan_to_num(abs(objective.likelihood.ys)).max(initial=np.finfo(count.dtype).tiny)
    wild = (first < -count * _WILD**2) & (last < -count * xp.log(_WILD * size))
    wild &= ~is_optimum(verdict.status)
    return verdict.flagged(Flag.NONE, wild).becomes({Status.BAD_START: wild})


def describe_bad_start(objective: Objective, first: Any) -> str | None:
    """In an eager call, the cause in words, unless it is a failure of the filter."""
    likelihood = objective.likelihood
    if np.isfinite(first):
        return _BLOWN_UP.format(float(first)) + _OR_THE_STEP * likelihood.has_step
    with np.errstate(all="ignore"):
        z = objective.layout.to_free(objective.given)
        line = objective.line(z, objective.jacobian(z))
    if not np.isfinite(likelihood.value(jax.tree.leaves(objective.start))):
        return None
    if objective.log_prior is not None:
        parts = to_host(prior_along(objective.log_prior, line))
        for name, part in zip(("value", "gradient", "Hessian"), parts, strict=True):
            if not np.isfinite(part).all():
                return f"The {name} of log_prior is not finite at the start."
    return likelihood.describe_slope(line, 0 * z)


def describe_first_step(objective: Objective) -> str | None:
    """The same for a first step of EM that has failed, if the gradient is to blame."""
    with np.errstate(all="ignore"):
        start = objective.value_and_gradient(objective.layout.to_free(objective.given))
    return None if start.finite() else describe_bad_start(objective, np.nan)
