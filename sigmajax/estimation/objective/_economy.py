"""Make the probes of an eager fit as cheap as they can be, where its passes are slow.

The choices go by a rough count of the work and never by the clock, so that a fit can be repeated.
"""

import math

from jax import Array

from sigmajax._xla import is_traced, side_by_side, to_host
from sigmajax.estimation.objective._curvature import Evaluators
from sigmajax.estimation.objective._objective import Objective

_SECONDS_PER_ROW, _SECONDS_PER_CUBED_STATE = 2e-6, 1e-8
"""The time of a likelihood, within a factor of three for the models in the benchmarks."""

_VALUES_PER_TANGENT = 1.5
"""What each parameter adds to a pass, in likelihoods."""

_WORTH_THREADS = 0.02
"""Seconds for a pass. In a shorter one, Python's share cannot run beside another thread."""

_WORTH_COMPILING = 8.0
"""Seconds that the likelihood alone must save. It compiles in half that, on one core."""


def evaluators_of(objective: Objective, z: Array) -> Evaluators:
    """Those for probing about z."""
    evaluators, problem = Evaluators(objective.evaluate_as_in_fit), objective.problem
    if is_traced(z):
        return evaluators
    rows = math.prod(problem.series.ys.shape[:-2]) * int(to_host(problem.series.rows()).max())
    one_value = rows * (_SECONDS_PER_ROW + _SECONDS_PER_CUBED_STATE * problem.model.n**3)
    tangents = one_value * _VALUES_PER_TANGENT * len(z)
    if tangents > _WORTH_THREADS and not problem.model.calls_back:
        evaluators = evaluators._replace(map=side_by_side)
    if objective.suits_scoring() and 2 * len(z) * tangents > _WORTH_COMPILING:
        evaluators = evaluators._replace(value_alone=objective.value)
    return evaluators
