"""Whether a fit owes anything to the error of integrating its differential equations."""

import numpy as np
from jax import Array

from sigmajax.estimation.convergence._axes import PrincipalAxes
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.optimizers._path import PathSummary

_MATERIAL = 0.25, 0.2
"""A change of the log-likelihood that could tip an AIC, and one of the estimates, in standard
errors, that would cost a 95% interval half a point of its coverage."""


def halving(objective: Objective, z: Array) -> Array:
    """How far half the step would move the log-likelihood at z, and the estimates."""
    with np.errstate(all="ignore"):
        coarse, fine = (each.evaluate_as_in_fit(z) for each in (objective, objective.halved()))
        shift = 0.0
        if coarse.information is not None:
            axes = PrincipalAxes.at(objective, coarse, PathSummary.empty(z)).curved
            shift = float(np.linalg.norm((fine.gradient - coarse.gradient) @ axes))
        return np.array([fine.value - coarse.value, shift], z.dtype)  # type: ignore[return-value]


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
