"""Judge the point at which an optimiser stopped."""

from typing import NamedTuple

import numpy as np
from jax import Array

from sigmajax._xla import namespace
from sigmajax.estimation._objective import Objective
from sigmajax.estimation._status import Status, first_that_holds
from sigmajax.estimation.optimizers._run import Point
from sigmajax.estimation.optimizers._scoring import propose
from sigmajax.estimation.uncertainty._covariance import Flag, flag, invert
from sigmajax.estimation.uncertainty._curvature import (
    NEAR_BOUND,
    Frame,
    information_by_differences,
    observed_information,
)


class Verdict(NamedTuple):
    """Why a run stopped, what is special about each entry, and the entries' covariance."""

    status: Array
    flags: Array
    covariance: Array | None


def judge(
    objective: Objective, point: Point, status: Array, information: str | None, *, exact: bool
) -> Verdict:
    """`exact` says that the run sought a zero of the true gradient, and so can be held to that."""
    layout, z, xp = objective.layout, point.z, namespace(point)
    if information is None and point.information is None:
        return Verdict(status, xp.zeros(len(layout.fixed), int), None)

    evaluate = objective.evaluate if objective.suits_scoring() else objective.slope
    outward, bend, jacobian = layout.outward(z), layout.bend(z), layout.jacobian(z)
    if point.information is None and objective.problem.model.forward:
        point = objective.evaluate(z)
    elif point.information is None:
        size = xp.maximum(xp.abs(z), xp.abs(layout.to_free(objective.given)))
        size, point = xp.where((outward != 0) | (size == 0), 1, size), evaluate(z)
        point = point._replace(information=information_by_differences(evaluate, point, size, bend))

    frame = Frame.at(point, outward)
    root = frame.axes
    if information == "observed" or not objective.problem.model.forward:
        root = invert(frame, observed_information(evaluate, point, frame.axes, bend))
    flags = flag(frame, point, outward, jacobian)

    # A parameter that belongs away from its bound, but is too near it for a simple method to move.
    trapped = ((frame.errors > NEAR_BOUND) & (point.gradient * outward * frame.errors < -1)).any()
    distance = xp.sqrt(2 * xp.abs(propose(point, outward, 0.0, 0.0, np.inf)[1]))
    doubts = {
        Status.STALLED: trapped | (exact & (distance > 0.1)),
        Status.NOT_A_MAXIMUM: ~xp.isfinite(root).all(),
        Status.UNIDENTIFIED: (flags == Flag.UNIDENTIFIED).any(),
        Status.BOUNDARY: (flags == Flag.BOUNDARY).any(),
    }
    status = xp.where(status == Status.CONVERGED, first_that_holds(doubts, status), status)
    loadings = jacobian @ root
    return Verdict(status, flags, loadings @ loadings.T if information else None)
