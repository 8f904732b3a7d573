"""Whether a fit owes anything to the error of integrating its differential equations."""

import numpy as np
from jax import Array

from sigmajax.estimation._objective import Objective
from sigmajax.estimation.optimizers._run import Trail
from sigmajax.estimation.uncertainty._frame import Frame

_MATERIAL = 0.25, 0.2
"""A change of the log-likelihood, and one of the estimates in standard errors."""


def halving(objective: Objective, z: Array) -> Array:
    """How far half the step would move the log-likelihood at z, and the estimates."""
    with np.errstate(all="ignore"):
        coarse, fine = objective.probe(z), objective.halved().probe(z)
        shift = 0.0
        if coarse.information is not None:
            axes = Frame.at(objective, coarse, Trail.empty(z)).axes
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
