"""One step at a time, for measurements that arrive as they are made."""

import dataclasses
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._engines.plain import Plain
from sigmajax._engines.results import minus_infinity_if_failed
from sigmajax._linalg import Gaussian, checked, cholesky, with_value
from sigmajax._model.checks import as_array, float_type, warn
from sigmajax._model.state_space import StateSpace
from sigmajax._problem.data import as_inputs
from sigmajax._problem.model import CheckedModel
from sigmajax._problem.parts import kind_of_transition
from sigmajax._problem.problem import DEFAULT_RULE, check_rule, plain_engine
from sigmajax._system.series import Datum
from sigmajax._xla import compiled, known, shape_of, to_host, with_own_settings
from sigmajax.inference.failures._causes import cause, describe, of_prediction, of_update
from sigmajax.inference.failures._precision import IN_FLOAT64
from sigmajax.inference.failures._rounding import is_lost_in_update
from sigmajax.rules._base import Rule
from sigmajax.rules._iterated import Iterated


def _starting_at(system: Any, state: Any, u: Any, **unused: Any) -> tuple[CheckedModel, Any]:
    """The model with `state` as its prior, and the inputs.

    `unused` stands in for the half that a step does not use, whose inputs it may lack.
    """
    if not isinstance(system, StateSpace):
        raise TypeError(f"system must be a StateSpace, such as model(params), got {system!r}.")
    if not (isinstance(state, tuple) and len(state) == 2):
        raise TypeError(f"state must be a Gaussian(mean, cov), got {type(state).__name__}.")
    mean, cov = as_array("state.mean", state[0]), as_array("state.cov", state[1])
    n = as_array("m0", system.m0).size
    if mean.size != n or mean.ndim > 1 or cov.shape not in ((), (n,), (n, n)):
        raise ValueError(
            f"state must have a mean of shape ({n},) and a cov of shape ({n}, {n}), as m0 has {n} "
            f"entries, got {mean.shape} and {cov.shape}."
        )
    system = dataclasses.replace(system, m0=mean, P0=cov, diffuse=(), **unused)
    u = as_inputs(u, "u", one_row=True)
    return CheckedModel.of(system, None, jax.tree.map(shape_of, u), float_type(mean, cov)), u


def _one_step(rule: Any, model: CheckedModel, system: StateSpace) -> Plain:
    if isinstance(rule, Iterated):
        raise ValueError(f"predict and update cannot use {rule!r}, which needs the whole series.")
    return plain_engine(model, kind_of_transition(system.Q).suited(check_rule(rule)))


def _same(x: Array, u: Any) -> Array:
    return x


def _valid(state: Gaussian) -> Gaussian:
    """The state, with a covariance that the next call will accept.

    Rounding can leave a singular one indefinite. The filter then goes on with its factor.
    """
    P = lax.stop_gradient(state.cov)
    L = cholesky(P)
    rounded = jnp.isnan(checked(P)) & jnp.isfinite(P).all()
    return Gaussian(state.mean, with_value(state.cov, jnp.where(rounded, L @ L.T, P)))


@compiled
def _predict(model: CheckedModel, u: Any, engine: Plain) -> tuple[Gaussian, Array]:
    system = model.system(None, rule := engine.rule)
    transition, state = system.transition.at(u), engine.form.of(system.prior)
    predicted = transition.predict(rule, state).predicted
    suspects = of_prediction(rule, transition, state, predicted) | system.prior._asdict()
    return _valid(predicted.plain()), cause(suspects)[0]


@compiled
def _update(model: CheckedModel, y: Array, u: Any, engine: Plain) -> tuple[Any, ...]:
    """The state, the log-likelihood, the cause of any failure, and whether digits were lost."""
    system = model.system(None, engine.rule)
    if y.ndim > 1 or y.size != model.d:
        raise ValueError(f"y must have shape ({model.d},), as h returns, got {y.shape}.")
    y = jnp.atleast_1d(y).astype(system.prior.mean.dtype)
    measurement = system.measurement.in_row(Datum(y, u))
    condition, prior = partial(measurement.update, engine.rule), engine.form.of(system.prior)
    update = condition(prior)
    failure = cause(system.prior._asdict() | of_update(measurement, update))[0]
    # An exact measurement leaves variances that are zero but for rounding, and that does no harm.
    lost = y.dtype == jnp.float32 and (
        (system.measurement.resolution(prior.mean, u) > 0).all()
        & is_lost_in_update(condition, prior, update)
    )
    value = minus_infinity_if_failed(update.log_likelihood)
    return _valid(update.state.plain()), value, failure, lost


def _report(name: str, failure: Array, rule: Rule, model: CheckedModel, u: Any) -> None:
    if known(to_host(failure) >= 0):
        warn(f"{name} failed: {describe(int(failure), rule, model, None, u)}.")


@with_own_settings
def predict(
    system: StateSpace, state: Gaussian, u: Any = None, *, rule: Rule = DEFAULT_RULE
) -> Gaussian:
    """One step of the filter's prediction: carry a belief through f, and add the noise.

    Args:
        system: A `StateSpace`, such as `model(params)`. Its m0 and P0 are not used.
        state: A `Gaussian`, with a mean (n,) and a cov (n, n).
        u: One row of inputs, if the model reads any.
        rule: One of `sj.rules`, other than `iterated`.

    Returns:
        The predicted `Gaussian`.

    >>> walk = sj.StateSpace(f=lambda x, u: x, h=lambda x, u: x, Q=1.0, R=2.0, m0=0.0, P0=1.0)
    >>> print(sj.predict(walk, sj.Gaussian(walk.m0, walk.P0)).cov)
    [[2.]]
    """
    model, u = _starting_at(system, state, u, h=_same, R=0.0, observation_angles=())
    engine = _one_step(rule, model, system)
    predicted, failure = _predict(model, u, engine)
    _report("predict", failure, engine.rule, model, u)
    return predicted


@with_own_settings
def update(
    system: StateSpace, state: Gaussian, y: Any, u: Any = None, *, rule: Rule = DEFAULT_RULE
) -> tuple[Gaussian, Array]:
    """One step of the filter's update: condition a belief on a measurement.

    Args:
        system: A `StateSpace`, such as `model(params)`. Its m0 and P0 are not used.
        state: A `Gaussian`, with a mean (n,) and a cov (n, n).
        y: The measurement (d,), in which NaN means missing.
        u: One row of inputs, if the model reads any.
        rule: One of `sj.rules`, other than `iterated`.

    Returns:
        The new state and this measurement's log-likelihood, which is -inf if the step failed.

    >>> walk = sj.StateSpace(f=lambda x, u: x, h=lambda x, u: x, Q=1.0, R=1.0, m0=0.0, P0=1.0)
    >>> state, log_likelihood = sj.update(walk, sj.Gaussian(0.0, 1.0), 3.0)
    >>> print(f"{state.mean[0]:.2f} {log_likelihood:.3f}")
    1.50 -3.516
    """
    model, u = _starting_at(system, state, u, f=_same, Q=0.0)
    engine = _one_step(rule, model, system)
    updated, value, failure, lost = _update(model, as_array("y", y), u, engine)
    _report("update", failure, engine.rule, model, u)
    if known(to_host(lost)):
        warn(
            "state.cov is so wide that rounding has cost update its digits. Start narrower, or "
            f"give the first rows to `filter`, which carries roots, or use float64: {IN_FLOAT64}."
        )
    return updated, value
