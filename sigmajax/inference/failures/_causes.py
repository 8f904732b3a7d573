"""Find the row at which the filter failed, and tell the user why."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Belief
from sigmajax._engines.engine import Engine
from sigmajax._engines.results import first
from sigmajax._linalg import Gaussian, cholesky, observed_block
from sigmajax._model.checks import warn
from sigmajax._model.other_start import equation_of
from sigmajax._problem.model import CheckedModel
from sigmajax._problem.problem import Problem
from sigmajax._system.measurement import Measurement, Update
from sigmajax._system.series import Series, row_name
from sigmajax._system.system import Row, Step, System
from sigmajax._system.transitions import Transition
from sigmajax._xla import is_traced, known, pick, to_host
from sigmajax.noise._gaussian import StateDependent
from sigmajax.rules._base import Rule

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
    "Check that row of ys, and that h returns the logarithm or logit that the noise model expects. "
    "A mean of zero allows only a count of zero",
    "updated": "the updated covariance is indefinite or has overflowed. {remedy}",
}
_OF_THE_DYNAMICS = "Q", "f", "predicted", "h", "S", "updated"
_OF_ONE_ENTRY = "y", "impossible", "density"
_UNKNOWN_TO_F = (
    "inputs{} is NaN in that row. diff() leaves a NaN in the first dt: fill it with the time from "
    "x_0 to the first row, which may be 0"
)
_UNKNOWN_TO_H = "inputs{} is NaN in that row, where h or R reads it. "
_NEGATIVE_RATE = (
    "The mean of a state can pass zero, so write a variance that is proportional to one, and the "
    "rate that goes with it, as jnp.maximum(rate, 0)"
)
_STIFF = (
    "Runge-Kutta overflows if a step is long for the drift's fastest rate: give discretize more "
    "substeps, or a max_step"
)


def of_prediction(rule: Rule, transition: Transition, x: Belief, predicted: Belief) -> Any:
    """By the names of the causes, the numbers of a prediction from x that should be finite."""
    Q = transition.Q.mean(rule, x)
    return x.plain()._asdict() | {"Q": Q, "f": predicted.mean, "predicted": predicted.cov}


def of_update(measurement: Measurement, update: Update) -> dict[str, Array]:
    """By the names of the causes, the numbers of an update that should be finite."""
    return measurement.suspects(update) | {
        "y": measurement.y,
        "R": observed_block(update.R, update.observed),
        "h": update.h.mean,
        "updated": update.log_likelihood,
    }


def cause(suspects: dict[str, Array]) -> tuple[Array, Array]:
    """The index of the first thing that went wrong, or -1, and its first entry that did."""
    wrong = [~jnp.isfinite(jnp.ravel(suspects.get(name, 0.0))) for name in _CAUSES]
    index = first(jnp.stack([entries.any() for entries in wrong]))
    return index, jnp.stack(list(map(first, wrong)))[index]


def _describe_unknown_input(name: str, model: CheckedModel, u: Any) -> str | None:
    """The NaN among the inputs that explains a cause, if there is one."""
    moves_state = name in ("Q", "f", "predicted")
    of_h = _UNKNOWN_TO_H + model.traits.on_input
    advice = _UNKNOWN_TO_F if moves_state else of_h
    for reader in model.source.readers if name not in ("mean", "cov", "y") else ():
        for path, x in pick(jax.tree.leaves_with_path(u), reader.reads):
            if reader.moves_state == moves_state and known(np.any(x != x)):
                return advice.format(jax.tree_util.keystr(path))
    return None


def _follows_the_state(Q: Any) -> bool:
    """Whether the user wrote this Q, or the diffusion that it comes of, as a function of x."""
    equation = equation_of(Q)
    return isinstance(equation.diffusion if equation else Q, StateDependent)


def describe(index: int, rule: Rule, model: CheckedModel, params: Any, u: Any) -> str:
    """A cause and its usual remedy, at a row with the inputs u."""
    name, text = list(_CAUSES.items())[index]
    if name in ("mean", "cov") and (refusal := model.source.refusal(params)):
        return refusal
    remedy = (
        "The rule has negative weights, which can do this: try symmetric(3) or gauss_hermite(3)"
        if rule._has_negative_weights(model.dimension)
        else "Check that the model is stable at these parameters"
        if model.source.dtype == np.float64
        else "If the model is stable, compute in float64"
    )
    if unknown := _describe_unknown_input(name, model, u):
        return unknown
    advice = model.traits
    reason = text.format(remedy=remedy, needs=advice.needs)
    if name == "h" and advice.on_signal:
        return f"{reason}. {advice.on_signal}"
    if name == "Q" and _follows_the_state(model.source.space(params).Q):
        reason += f". {_NEGATIVE_RATE}"
    integration = model.source.integration
    if (integration.used or integration.solved) and name in _OF_THE_DYNAMICS:
        return next(
            iter(model.source.faults_of_step(params, u)), reason + f". {_STIFF}" * integration.used
        )
    return reason


def _causes(engine: Engine, system: System, series: Series) -> Any:
    """For each row, any cause of failure, its column, and the Gaussians that f and h were given."""

    def keep(row: Row, step: Step) -> Any:
        given = step.prediction.earlier, step.update.prior
        suspects = of_prediction(engine.rule, row.transition, *given)
        suspects["Q"] = jnp.where(row.datum.active, suspects["Q"], 0)
        return *cause(suspects | of_update(row.measurement, step.update)), *(
            x.plain() for x in given
        )

    found, *rest = engine.first_pass(system, series, keep).kept
    return jnp.where(jnp.arange(len(found)) < series.rows(), found, -1), *rest


def _replay(problem: Problem, params: Any, u: Any, *given: Gaussian) -> None:
    """Run f and h as plain Python at the points of a row, so `jax_debug_nans` stops in them."""
    system, rule, n = problem.model.source.in_python(params), problem.rule, problem.model.n
    points = rule.sigma_points(n).points if hasattr(rule, "sigma_points") else np.zeros((1, n))
    for g, (mean, cov) in zip((system.transition.f, system.measurement.h), given, strict=True):
        if np.isfinite(mean.sum() + cov.sum()):
            for x in mean + points.astype(mean.dtype) @ np.asarray(cholesky(jnp.asarray(cov))).T:
                g.at(jax.tree.map(jnp.asarray, u))(jnp.asarray(x))


def explain_failure(problem: Problem, params: Any, log_likelihood: Array) -> bool:
    """Outside `jit`, warn of the reason for a log-likelihood of -inf. Says whether it did."""
    if not known((to_host(log_likelihood) == -np.inf).any()):
        return False
    problem, params = jax.tree.map(
        lambda x: lax.stop_gradient(x) if is_traced(x) else x, (problem, params)
    )
    causes, columns, *given = to_host(problem.each(_causes, params))
    failures = np.argwhere(causes >= 0)
    if len(failures):
        where = tuple(failures[0])
        place = row_name(where)
        if list(_CAUSES)[causes[where]] in _OF_ONE_ENTRY:
            place += f", column {columns[where]}" * (problem.model.d > 1)
        u = jax.tree.map(lambda x: x[where], to_host(problem.series.inputs))
        if jax.config.jax_debug_nans or jax.config.jax_debug_infs:  # type: ignore[attr-defined]
            _replay(problem, params, u, *jax.tree.map(lambda x: x[where], given))
        reason: str | None = describe(int(causes[where]), problem.rule, problem.model, params, u)
        warn(f"the filter failed at {place}, so the log-likelihood is -inf: {reason}.")
    elif reason := problem.engine.explain(problem.runner(params)):
        warn(reason)
    else:
        return False
    return True
