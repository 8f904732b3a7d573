"""What half the step in the differential equations would do to a fit."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from sigmajax._xla import at_once, doing
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.optimizers._loop import Point

_USUAL_MISMATCH = 1.5
"""A factor between the observed and the expected curvature. Within it the step has bent neither."""

_AT_A_FOLD = 10
"""An expected error, over the observed one. With more, a shift is measured by the latter."""

_DIFFERENCE = 0.01
"""Standard errors, over which the gradient is differenced."""


class Halving(NamedTuple):
    """The changes, and whether they overrule the estimate."""

    changes: Any
    """To the log-likelihood, to the estimates in standard errors, and to the logarithm of the
    standard error that changes most. Results stored by version 0.2 lack the last."""
    too_far: Any
    """Whether some single estimate would move by more than its standard error."""


def _curvature(objective: Objective, centre: Point, direction: np.ndarray) -> float:
    end = objective.evaluate_as_in_fit(centre.z + _DIFFERENCE * direction)
    return float((centre.gradient - end.gradient) @ direction / _DIFFERENCE)


def _change_of_errors(
    objectives: tuple[Objective, Objective], points: tuple[Point, Point], root: Any, observed: bool
) -> float:
    """An observed curvature takes passes, so it is only compared where the expected one differs."""
    root, information = root[:, root.any(0)], points[1].information
    if not root.size or information is None or not np.isfinite(information).all():
        return 0
    ratios, vectors = np.linalg.eigh(root.T @ information @ root)
    if observed:
        directions = (root @ vectors).T[~(abs(np.log(ratios)) < np.log(_USUAL_MISMATCH))]
        coarse, fine = (
            np.array([_curvature(objective, point, x) for x in directions])
            for objective, point in zip(objectives, points, strict=True)
        )
        ratios = np.maximum(fine[coarse > 0] / coarse[coarse > 0], np.finfo(root.dtype).eps)
    return max(np.nan_to_num(-np.log(ratios) / 2), key=abs, default=0)


def halve(objective: Objective, z: Any, at: Any, root: Any, observed: bool) -> Halving | None:
    """In an eager call, and if the model has a step.

    `at()` gives the point z, and the axes on which to measure a shift, or None. `root` is that of
    the covariance of the entries, or None.
    """
    if (likelihood := objective.likelihood.halved(objective.start)) is None:
        return None
    finer = replace(objective, likelihood=likelihood)
    with doing("halving the step"):
        refined = partial(finer.evaluate_as_in_fit, z)
        beside = objective.suits_scoring() and objective.repays_threads()
        both: Any = at_once(refined, at) if beside else (refined(), at())
        fine, (point, axes) = both
        change = fine.value - point.value
        if axes is None or not np.isfinite(change):
            return Halving(np.array([change, 0, 0], z.dtype), False)
        errors = 0.0
        if root is not None:
            root = objective.free_directions(z, root)
            errors = _change_of_errors((objective, finer), (point, fine), root, observed)
            expected, actual = (np.linalg.norm(x, axis=1) for x in (axes, root))
            axes = root if (expected > _AT_A_FOLD * actual).any() else axes
    shift = (fine.gradient - point.gradient) @ axes
    too_far = (np.abs(axes @ shift) > np.linalg.norm(axes, axis=1)).any()
    return Halving(np.array([change, np.linalg.norm(shift), errors], z.dtype), too_far)
