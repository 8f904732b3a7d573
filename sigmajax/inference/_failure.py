"""Find the row at which the filter failed, and tell the user why."""

import sys
import warnings
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._arguments import compiled, known
from sigmajax._gaussian import Gaussian
from sigmajax._problem import Problem
from sigmajax._series import Datum, Series
from sigmajax._system import Row
from sigmajax.inference._steps import Step, filter_step

_NOT_A_COVARIANCE = (
    "{} is not a covariance: it has a negative variance, or is asymmetric, indefinite or not "
    "finite. Constrain its parameters with sj.positive or sj.covariance"
)
_NOT_FINITE = (
    "{} returned NaN or inf. Check that row's inputs, and that the function is defined for every "
    "state within a few standard deviations of the mean"
)
_CAUSES = (
    "m0, or the mean of the state, is not finite. Check the parameters",
    _NOT_A_COVARIANCE.format("P0, or the covariance of the state,"),
    _NOT_A_COVARIANCE.format("Q"),
    _NOT_FINITE.format("f"),
    "ys holds inf. Mark a missing value with NaN",
    _NOT_A_COVARIANCE.format("R"),
    "the predicted covariance is indefinite or has overflowed. {remedy}",
    _NOT_FINITE.format("h"),
    "the innovation covariance S is singular or indefinite, so the measurement has no density. "
    "The likelihood needs its inverse: give R or Q some variance. {remedy}",
    "the updated covariance is indefinite or has overflowed. {remedy}",
)


def warn(message: str) -> None:
    """Warn at the user's own line."""
    frame, level = sys._getframe(1), 2
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(("sigmajax.", "jax.")):
        frame, level = frame.f_back, level + 1
    warnings.warn(f"sigmajax: {message}", RuntimeWarning, stacklevel=level)


def minus_infinity_if_failed(value: Array) -> Array:
    """The value of a log-likelihood that may not be finite."""
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def first(flags: Array) -> Array:
    """The index of the first true flag, or -1."""
    return jnp.where(flags.any(), flags.argmax(), -1).astype(jnp.int32)


def cause(row: Row, before: Gaussian, step: Step) -> Array:
    """The index of the first thing that went wrong in a step, or -1 if it went well."""
    both = row.observed[:, None] & row.observed
    suspects = (
        *before,
        row.Q,
        step.predicted.mean,
        row.y,
        jnp.where(both, row.R, 0),
        step.predicted.cov,
        jnp.where(row.observed, step.measurement.mean, 0),
        jnp.where(step.S.singular(), jnp.nan, 0),
        step.log_likelihood,
    )
    index = first(jnp.stack([~jnp.isfinite(x).all() for x in suspects]))
    return jnp.where(jnp.isfinite(step.log_likelihood), -1, index)


def describe(index: int, negative_weights: bool) -> str:
    """A cause and its usual remedy."""
    remedy = (
        "The rule has negative weights, which can do this: try symmetric(3) or gauss_hermite(3)"
        if negative_weights
        else "If the model is stable, compute in float64"
    )
    return _CAUSES[index].format(remedy=remedy)


@compiled
def _causes(problem: Problem, params: Any) -> tuple[Array, Array]:
    system = problem.system(params)

    def step(state: Gaussian, datum: Datum) -> tuple[Gaussian, Array]:
        row = system.row(datum)
        result = filter_step(problem.rule, row, state)
        return result.state, cause(row, state, result)

    def causes(series: Series) -> Array:
        return series.scan(step, system.prior, predict_tail=True)[1]

    negative = problem.rule._has_negative_weights(len(system.prior.mean))
    return problem.series.each(causes), jnp.asarray(negative)


def explain(problem: Problem, params: Any, log_likelihood: Array) -> bool:
    """Outside `jit`, warn of the reason for a log-likelihood of -inf. Says whether it did."""
    if not known(log_likelihood == -np.inf):
        return False
    causes, negative_weights = _causes(*lax.stop_gradient((problem, params)))
    failures = np.argwhere(np.asarray(causes) >= 0)
    if len(failures):
        *series, row = where = tuple(failures[0])
        place = f"row {row}" + "".join(f" of series {i}" for i in series)
        reason = describe(int(causes[where]), bool(negative_weights))
        warn(f"the filter failed at {place}, so the log-likelihood is -inf: {reason}.")
    return len(failures) > 0
