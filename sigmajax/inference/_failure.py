"""Find the row at which the filter failed, and tell the user why."""

import sys
import warnings
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian
from sigmajax._problem.model import CheckedModel
from sigmajax._problem.problem import Problem
from sigmajax._problem.series import Datum, Series
from sigmajax._problem.system import Row
from sigmajax._xla import compiled, known, to_host
from sigmajax.inference._steps import Step, filter_step
from sigmajax.rules._base import Rule
from sigmajax.rules._iterated import Iterated

_NOT_A_COVARIANCE = (
    "{} is not a covariance: it has a negative variance, or is asymmetric, indefinite or not "
    "finite. Constrain its parameters with sj.positive or sj.covariance"
)
_NOT_FINITE = (
    "{} returned NaN or inf. Check that row's inputs, and that the function is defined for every "
    "state within a few standard deviations of the mean"
)
_CAUSES = {
    "mean": "m0, or the mean of the state, is not finite. Check the parameters",
    "cov": _NOT_A_COVARIANCE.format("P0, or the covariance of the state,"),
    "Q": _NOT_A_COVARIANCE.format("Q"),
    "f": _NOT_FINITE.format("f"),
    "predicted": "the predicted covariance is indefinite or has overflowed. {remedy}",
    "y": "ys holds inf. Mark a missing value with NaN",
    "R": _NOT_A_COVARIANCE.format("R"),
    "h": _NOT_FINITE.format("h"),
    "impossible": "ys holds a value that cannot occur, or R a value out of range: {needs}",
    "S": "the innovation covariance S is singular or indefinite, so the measurement has no "
    "density. The likelihood needs the inverse of S: give R or Q some variance. {remedy}",
    "density": "the measurement's log density is -inf or NaN wherever the signal is likely to be. "
    "Check that row of ys, and that h returns the logarithm or logit that the noise model expects",
    "updated": "the updated covariance is indefinite or has overflowed. {remedy}",
}
_OF_THE_DYNAMICS = "Q", "f", "predicted", "h", "S", "updated"
_STIFF = (
    "Runge-Kutta overflows if a step is long for the drift's fastest rate: give discretize more "
    "substeps, or a max_step"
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


def cause(
    rule: Rule,
    state: Gaussian,
    Q: Array | None = None,
    predicted: Gaussian | None = None,
    update: tuple[Row, Step] | None = None,
) -> Array:
    """The index of the first thing that went wrong in a prediction, an update or both, or -1."""
    suspects: dict[str, Any] = {"mean": state.mean, "cov": state.cov}
    if predicted is not None:
        suspects |= {"Q": Q, "f": predicted.mean, "predicted": predicted.cov}
    if update is not None:
        row, step = update
        suspects |= {
            "y": row.y,
            "R": jnp.where(
                row.observed[:, None] & row.observed, row.R.mean(rule, step.predicted), 0
            ),
            "h": jnp.where(row.observed, step.measurement.mean, 0),
            "updated": step.log_likelihood,
        }
        if step.entries is None or row.densities is None:
            suspects["S"] = jnp.where(step.S.singular(), jnp.nan, 0)
        else:
            densities = row.densities.with_variances(step.entries.R)
            suspects["impossible"] = densities.where_observed(lambda _, y: y, row.y, row.observed)
            suspects["density"] = step.entries.tilted.log_mass
    return first(jnp.stack([~jnp.isfinite(suspects.get(name, 0.0)).all() for name in _CAUSES]))


def describe(index: int, rule: Rule, model: CheckedModel, params: Any, u: Any) -> str:
    """A cause and its usual remedy, at a row with the inputs u."""
    name, text = list(_CAUSES.items())[index]
    remedy = (
        "The rule has negative weights, which can do this: try symmetric(3) or gauss_hermite(3)"
        if rule._has_negative_weights(model.n)
        else "If the model is stable, compute in float64"
    )
    reason = text.format(
        remedy=remedy, needs="; ".join(dict.fromkeys(kind.needs for kind in model.kinds))
    )
    if model.source.integrates and name in _OF_THE_DYNAMICS:
        return next(iter(model.faults_of_step(params, u)), f"{reason}. {_STIFF}")
    return reason


@compiled
def _causes(problem: Problem, params: Any) -> Array:
    system = problem.system(params)

    def step(state: Gaussian, datum: Datum) -> tuple[Gaussian, Array]:
        row = system.row(datum)
        result = filter_step(problem.rule, row, state)
        for_f, for_h = row.rules(problem.rule)
        Q = jnp.where(row.active, row.Q.mean(for_f, state), 0)
        return result.state, cause(for_h, state, Q, result.predicted, (row, result))

    def causes(series: Series) -> Array:
        found = series.scan(step, system.prior, predict_tail=True)[1]
        return jnp.where(jnp.arange(len(found)) < series.rows(), found, -1)

    return problem.series.each(causes)


def explain(problem: Problem, params: Any, log_likelihood: Array) -> bool:
    """Outside `jit`, warn of the reason for a log-likelihood of -inf. Says whether it did."""
    if not known((to_host(log_likelihood) == -np.inf).any()):
        return False
    problem, params = lax.stop_gradient((problem, params))
    causes = np.asarray(
        _causes(replace(problem, series=problem.series._replace(about=None)), params)
    )
    failures = np.argwhere(causes >= 0)
    if len(failures):
        *series, row = where = tuple(failures[0])
        place = f"row {row}" + "".join(f" of series {i}" for i in series)
        u = jax.tree.map(lambda x: x[where], to_host(problem.series.inputs))
        reason = describe(causes[where], problem.rule, problem.model, params, u)
        warn(f"the filter failed at {place}, so the log-likelihood is -inf: {reason}.")
    elif isinstance(problem.rule, Iterated):
        warn(
            f"the log-likelihood is -inf, since {problem.rule!r} diverged after a sound first "
            "pass. Give it another rule, or narrow P0."
        )
    return len(failures) > 0 or isinstance(problem.rule, Iterated)
