"""Make the probes of an eager fit as cheap as they can be, where its passes are slow.

The choices go by a rough count of the work and never by the clock, so that a fit can be repeated.
"""

from contextlib import AbstractContextManager
from functools import partial

import numpy as np
from jax import Array

from sigmajax._xla import is_eager, is_traced, meanwhile, side_by_side
from sigmajax.estimation.objective._curvature import Evaluators
from sigmajax.estimation.objective._objective import Objective

_VALUES_PER_TANGENT = 1.5
"""What each parameter adds to a pass, in likelihoods."""

_WORTH_THREADS = 0.02
"""Seconds for a pass. In a shorter one, Python's share cannot run beside another thread."""

_WORTH_COMPILING = 3.0
"""Seconds that the likelihood alone must save. The climb then lasts as long as that compiles."""


def _seconds_for_tangents(objective: Objective) -> float:
    """What a pass takes beyond the likelihood alone."""
    return objective.likelihood.seconds() * _VALUES_PER_TANGENT * len(objective.layout.free)


def _repays_value_alone(objective: Objective) -> bool:
    saved = 2 * len(objective.layout.free) * _seconds_for_tangents(objective)
    in_threads = objective.likelihood.suits_threads
    return objective.suits_scoring() and in_threads and saved > _WORTH_COMPILING


def evaluators_of(objective: Objective, z: Array) -> Evaluators:
    """The evaluators for probing about z."""
    evaluators = Evaluators(objective.evaluate_as_in_fit)
    if is_traced(z):
        return evaluators
    if _seconds_for_tangents(objective) > _WORTH_THREADS and objective.likelihood.suits_threads:
        evaluators = evaluators._replace(map=side_by_side)
    if _repays_value_alone(objective):
        evaluators = evaluators._replace(value_alone=objective.value)
    return evaluators


def compiling_ahead(objective: Objective, probing: bool) -> AbstractContextManager[None]:
    """A context for a climb by scoring, in which a spare core compiles what the checks will need.

    It first waits for the climb's own code, since two compilations at once slow each other.
    """
    if not (probing and is_eager(objective) and _repays_value_alone(objective)):
        return meanwhile()
    with np.errstate(all="ignore"):
        z, start = objective.layout.to_free(objective.given), objective.start
    return meanwhile(
        partial(objective.evaluate_as_in_fit, z),
        partial(objective.value, z),
        partial(objective.likelihood.has_arbitrary_start, start, start),
    )
