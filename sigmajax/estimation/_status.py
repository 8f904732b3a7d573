"""Why an estimation stopped."""

import enum
from typing import Any

import numpy as np
from jax import Array

from sigmajax._xla import namespace


class Status(enum.IntEnum):
    """Why `fit` or `em` stopped. The first three are optima, and each prints as words.

    >>> print(sj.Status(1).name, sj.Status.CONVERGED)
    BOUNDARY converged
    """

    CONVERGED = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    MAX_ITERATIONS = 3
    STALLED = 4
    PRECISION = 5
    BAD_START = 6
    NUMERICAL_FAILURE = 7
    SINGULAR = 8
    NOT_A_MAXIMUM = 9
    UNBOUNDED = 10
    ROUGH = 11
    INACCURATE = 12

    def __str__(self) -> str:
        return _MEANINGS[self]

    def __format__(self, spec: str) -> str:
        return format(int(self) if spec.endswith("d") else str(self), spec)


RUNNING = -1
"""The code of an optimiser that has not stopped. No result has it."""

_MEANINGS = {
    Status.CONVERGED: "converged",
    Status.BOUNDARY: "converged to the boundary of a constraint",
    Status.UNIDENTIFIED: "converged, but some parameters are not identifiable",
    Status.MAX_ITERATIONS: "stopped at max_iterations; raise it, or start again from these params",
    Status.STALLED: "stalled short of an optimum, at a jump or failure of the likelihood or a "
    "variance too small to move; constrain variances and mark angles, or try another rule or start",
    Status.PRECISION: "stopped by rounding error before the tolerance was met; compute in float64 "
    "or loosen the tolerance",
    Status.BAD_START: "at the start the log-likelihood, the prior or a gradient is -inf or NaN, or "
    "the predictions blow up; outside jit and vmap a warning names the cause",
    Status.NUMERICAL_FAILURE: "the filter failed at the next iterate, so this is the last good one",
    Status.SINGULAR: "the method needs the inverse of Q, R or P0, and one that the parameters act "
    "on is singular; use fit with its default gradient",
    Status.NOT_A_MAXIMUM: "stopped where the gradient is zero but not at a maximum; try another "
    "start",
    Status.UNBOUNDED: "the likelihood has no maximum, since the model can predict some "
    "measurements exactly",
    Status.ROUGH: "the likelihood is rough here, so neither the optimum nor its curvature can be "
    "trusted; try a start with more process noise, another rule, or a better-behaved model",
    Status.INACCURATE: "what was maximised is not the model's likelihood; give rules.iterated more "
    "iterations, or discretize a shorter step",
}


def is_optimum(status: Any) -> Array:
    """Whether a code is one of the three that count as converged."""
    return status <= Status.UNIDENTIFIED


def first_that_holds(reasons: dict[Status, Any], otherwise: Any = RUNNING) -> Array:
    """The code of the first status whose flag is true."""
    xp = namespace(list(reasons.values()), otherwise)
    code = xp.asarray(otherwise, np.int32)
    for status, flag in reversed(reasons.items()):
        code = xp.where(flag, np.int32(status), code)
    return code
