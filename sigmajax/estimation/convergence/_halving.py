"""Whether a fit owes anything to the error of integrating its differential equations."""

import numpy as np
from jax import Array

from sigmajax.estimation.convergence._axes import PrincipalAxes
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.optimizers._path import PathSummary

_MATERIAL = 0.25, 0.2
"""A change of the log-likelihood that could tip an AIC, and one of the estimates, in standard
errors, that would cost a 95% interval half a point of its coverage."""


def halving(objective: Objective, z: Array, with_errors: bool) -> tuple[Array, bool]:
    """How far half the step would move the log-likelihood at z, and the estimates.

    Also returns whether some single estimate would move by more than its standard error.
    """
    with np.errstate(all="ignore"):
        coarse, fine = (each.evaluate_as_in_fit(z) for each in (objective, objective.halved()))
        if coarse.information is None and not with_errors:
            return np.array([fine.value - coarse.value, 0], z.dtype), False  # type: ignore[return-value]
        if coarse.information is None:
            coarse = objective.value_gradient_and_information(z)
        axes = PrincipalAxes.at(objective, coarse, PathSummary.empty(z)).curved
        shift = (fine.gradient - coarse.gradient) @ axes
        too_far = (np.abs(axes @ shift) > np.linalg.norm(axes, axis=1)).any()
        return np.array([fine.value - coarse.value, np.linalg.norm(shift)], z.dtype), too_far  # type: ignore[return-value]


def integration_caveat(changes: Array | None) -> list[str]:
    """The result of `halving` in words, if it matters."""
    if changes is None or (np.abs(changes) <= _MATERIAL).all():
        return []
    value, shift = np.asarray(changes)
    moves = f", and the estimates by about {shift:.2g} standard errors" if shift > 0 else ""
    return [
        f"The integration is too coarse: half the step changes the log-likelihood by {value:.3g}"
        f"{moves}. Give discretize more substeps, or a max_step."
    ]
