"""Find the row at which the filter failed, and tell the user why."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian, cholesky
from sigmajax._model.checks import warn
from sigmajax._model.other_start import equation_of
from sigmajax._problem.model import CheckedModel
from sigmajax._problem.problem import Problem
from sigmajax._problem.readings import reading_rows
from sigmajax._problem.series import Datum, Series, row_name
from sigmajax._problem.system import Row, System
from sigmajax._xla import compiled, is_traced, known, pick, to_host
from sigmajax.inference.filtering._diffuse import given_start, regress_on_start
from sigmajax.inference.filtering._diffuse_rows import beliefs
from sigmajax.inference.filtering._steps import Step, filter_step
from sigmajax.noise._continuous import Censored, Proportional
from sigmajax.noise._gaussian import StateDependent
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
_UNKNOWN_TO_H = "inputs{} is NaN in that row, where h or R reads it. Fill it, or mark y as missing"
_UNKNOWN_LIMIT = (
    "inputs{} is NaN in that row, where h or R reads it. If it is a limit of noise.censored that "
    "does not apply there, fill it with -inf for low, or inf for high"
)
_LOG_OF_STATE = (
    "If h takes the logarithm of a state that can come near zero, return the mean itself and give "
    'the counts link="identity"'
)
_NEGATIVE_RATE = (
    "The mean of a state can pass zero, so write a variance that is proportional to one, and the "
    "rate that goes with it, as jnp.maximum(rate, 0)"
)
_STIFF = (
    "Runge-Kutta overflows if a step is long for the drift's fastest rate: give discretize more "
    "substeps, or a max_step"
)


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


def _first_bad_entry(row: Row, step: Step) -> Array:
    """The first measurement that is not finite, or that has no density. It is -1 if none is."""
    if step.entries is None:
        return first(~jnp.isfinite(row.y))
    return first(~jnp.isfinite(row.y + step.entries.tilted.log_mass))


def _describe_unknown_input(name: str, model: CheckedModel, u: Any) -> str | None:
    """The NaN among the inputs that explains a cause, if there is one."""
    censored = not {Censored, Proportional}.isdisjoint(model.kinds)
    moves_state = name in ("Q", "f", "predicted")
    advice = _UNKNOWN_TO_F if moves_state else _UNKNOWN_LIMIT if censored else _UNKNOWN_TO_H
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
    if name in ("mean", "cov") and (refusal := model.refusal(params)):
        return refusal
    remedy = (
        "The rule has negative weights, which can do this: try symmetric(3) or gauss_hermite(3)"
        if rule._has_negative_weights(model.dimension)
        else "If the model is stable, compute in float64"
    )
    if unknown := _describe_unknown_input(name, model, u):
        return unknown
    reason = text.format(
        remedy=remedy, needs="; ".join(dict.fromkeys(kind.needs for kind in model.kinds))
    )
    if name == "h" and any(kind.has_log_link for kind in model.kinds):
        return f"{reason}. {_LOG_OF_STATE}"
    if name == "Q" and _follows_the_state(model.source.space(params).Q):
        reason += f". {_NEGATIVE_RATE}"
    integration = model.source.integration
    if (integration.used or integration.solved) and name in _OF_THE_DYNAMICS:
        return next(
            iter(model.faults_of_step(params, u)), reason + f". {_STIFF}" * integration.used
        )
    return reason


@compiled
def _causes(problem: Problem, params: Any) -> tuple[Array, Array, Gaussian, Gaussian]:
    """For each row, any cause of failure, its column, and the Gaussians that f and h were given."""
    given, rule = problem.system(params), problem.rule

    def step(system: System, state: Gaussian, datum: Datum) -> tuple[Gaussian, Any]:
        row = system.row(datum)
        result = filter_step(rule, row, state)
        Q = jnp.where(row.active, row.f.noise.cov if row.f.noise else row.Q.mean(rule, state), 0)
        return result.state, (
            cause(rule, state, Q, result.predicted, (row, result)),
            _first_bad_entry(row, result),
            state,
            result.predicted,
        )

    def causes(series: Series) -> tuple[Array, Array, Gaussian, Gaussian]:
        system = given
        if problem.model.diffuse:
            start = np.zeros(len(problem.model.diffuse), series.ys.dtype)
            system = given_start(given, rule, series)(start)  # type: ignore[arg-type]
        plain = series._replace(about=None)
        found, *states = plain.scan(partial(step, system), system.prior, predict_tail=True)[1]
        return jnp.where(jnp.arange(len(found)) < series.rows(), found, -1), *states  # type: ignore[return-value]

    return problem.series.each(causes)


@compiled
def _undetermined(problem: Problem, params: Any) -> Array:
    """Which of the diffuse states the data leave flat."""

    def run(series: Series) -> Array:
        design = regress_on_start(problem.system(params), problem.rule, series).design
        last = jax.tree.map(lambda x: x[-1], beliefs(design)[1])
        return last.leaves_open(*[jnp.eye(len(last.lengths), dtype=design.dtype)] * 2)

    return problem.series.each(run)


def _describe_undetermined(problem: Problem, params: Any) -> str:
    flags = np.atleast_2d(_undetermined(problem, params))
    series = flags.any(1).argmax()
    names = ", ".join(f"x[{i}]" for i in pick(problem.model.diffuse, flags[series]))
    return (
        f"the data{f' of series {series}' * (problem.series.ys.ndim == 3)} never determine the "
        f"diffuse start{f' of {names}' * bool(names)}, so the log-likelihood is -inf. Give such a "
        "state a proper prior, or leave it out: it is never measured, or only in a sum with others."
    )


def _replay(problem: Problem, params: Any, u: Any, *given: Gaussian) -> None:
    """Run f and h as plain Python at the points of a row, so `jax_debug_nans` stops in them."""
    space, rule = problem.model.source.space(params), getattr(problem.rule, "rule", problem.rule)
    n = problem.model.n
    points = rule.sigma_points(n).points if hasattr(rule, "sigma_points") else np.zeros((1, n))
    for function, (mean, cov) in zip(
        (problem.model.noise_free(space), space.h), given, strict=True
    ):
        if np.isfinite(mean.sum() + cov.sum()):
            for x in mean + points.astype(mean.dtype) @ np.asarray(cholesky(jnp.asarray(cov))).T:
                reading_rows(function)(jnp.asarray(x), jax.tree.map(jnp.asarray, u))


def explain_failure(problem: Problem, params: Any, log_likelihood: Array) -> bool:
    """Outside `jit`, warn of the reason for a log-likelihood of -inf. Says whether it did."""
    if not known((to_host(log_likelihood) == -np.inf).any()):
        return False
    problem, params = jax.tree.map(
        lambda x: lax.stop_gradient(x) if is_traced(x) else x, (problem, params)
    )
    causes, columns, *given = to_host(_causes(problem, params))
    failures = np.argwhere(causes >= 0)
    if len(failures):
        where = tuple(failures[0])
        place = row_name(where)
        if columns[where] >= 0 and list(_CAUSES)[causes[where]] in _OF_ONE_ENTRY:
            place += f", column {columns[where]}" * (problem.model.d > 1)
        u = jax.tree.map(lambda x: x[where], to_host(problem.series.inputs))
        if jax.config.jax_debug_nans or jax.config.jax_debug_infs:  # type: ignore[attr-defined]
            _replay(problem, params, u, *jax.tree.map(lambda x: x[where], given))
        reason = describe(int(causes[where]), problem.rule, problem.model, params, u)
        warn(f"the filter failed at {place}, so the log-likelihood is -inf: {reason}.")
    elif problem.model.diffuse:
        warn(_describe_undetermined(problem, params))
    elif isinstance(problem.rule, Iterated):
        warn(
            f"the log-likelihood is -inf, since {problem.rule!r} diverged after a sound first "
            "pass. Give it another rule, or narrow P0."
        )
    else:
        return False
    return True
