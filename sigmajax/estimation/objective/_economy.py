"""Make the probes of an eager fit as cheap as they can be, where its passes are slow.

The choices go by a rough count of the work and never by the clock, so that a fit can be repeated.
"""

from contextlib import AbstractContextManager
from dataclasses import replace
from functools import partial

import numpy as np
from jax import Array

from sigmajax._xla import is_eager, is_traced, meanwhile, side_by_side
from sigmajax.estimation.objective._curvature import Evaluators
from sigmajax.estimation.objective._objective import Objective

_WORTH_COMPILING = 1.5
"""Seconds that the likelihood alone must save. The climb then hides most of its compiling."""


def _repays_value_alone(objective: Objective) -> bool:
    saved = 2 * len(objective.layout.free) * objective.seconds_for_slopes()
    return objective.repays_threads() and saved > _WORTH_COMPILING


def evaluators_of(objective: Objective, z: Array) -> Evaluators:
    """The evaluators for probing about z."""
    evaluators = Evaluators(objective.evaluate_as_in_fit)
    if is_traced(z) or not objective.repays_threads():
        return evaluators
    value = objective.value if _repays_value_alone(objective) else None
    return evaluators._replace(value_alone=value, map=side_by_side, one_sided=z.dtype == np.float64)


def compiling_ahead(objective: Objective, probing: bool) -> AbstractContextManager[None]:
    """A context for a climb by scoring, in which a spare core compiles what the checks will need.

    It first waits for the climb's own code, since two compilations at once slow each other.
    """
    if not (probing and is_eager(objective) and _repays_value_alone(objective)):
        return meanwhile()
    with np.errstate(all="ignore"):
        z, start = objective.layout.to_free(objective.given), objective.start
    whole = objective.likelihood.skipped()  # Code that is there already then costs no time.
    climbed = replace(objective, likelihood=(whole.halves() or [whole])[0])
    return meanwhile(
        np.errstate(all="ignore")(partial(climbed.with_information, z)),
        partial(replace(objective, likelihood=whole).value, z),
        partial(whole.has_arbitrary_start, start, start),
    )
