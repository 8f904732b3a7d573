"""One step at a time, for measurements that arrive as they are made."""

import dataclasses
from typing import Any

import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian
from sigmajax._model.checks import as_array, float_type
from sigmajax._model.state_space import StateSpace
from sigmajax._problem.arguments import compiled, known
from sigmajax._problem.problem import DEFAULT_RULE, as_model, check_rule, state_space
from sigmajax._problem.series import Datum, as_inputs
from sigmajax._problem.system import System
from sigmajax.inference import _steps
from sigmajax.inference._failure import cause, describe, minus_infinity_if_failed, warn
from sigmajax.rules._base import Rule


def _starting_at(system: Any, state: Any) -> tuple[Any, Gaussian]:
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
    return as_model(dataclasses.replace(system, m0=mean, P0=cov)), Gaussian(mean, cov)


@compiled
def _predict(model: Any, u: Any, *, rule: Rule, dtype: Any) -> tuple[Gaussian, Array]:
    system = System.of(state_space(model, None), u, dtype, uses_h=False)
    f, Q = system.transition(u)
    predicted = _steps.predict(rule, f, Q, system.prior)
    return predicted, cause(state=system.prior, Q=Q, predicted=predicted)


@compiled
def _update(
    model: Any, y: Array, u: Any, *, rule: Rule, dtype: Any
) -> tuple[Gaussian, Array, Array]:
    system = System.of(state_space(model, None), u, dtype, uses_f=False)
    if y.ndim > 1 or y.size != system.d:
        raise ValueError(f"y must have shape ({system.d},), as h returns, got {y.shape}.")
    row = system.row(Datum(jnp.atleast_1d(y).astype(dtype), u))
    step = _steps.update(rule, row, system.prior)
    failure = cause(state=system.prior, update=(row, step))
    return step.state, minus_infinity_if_failed(step.log_likelihood), failure


def _report(name: str, failure: Array, rule: Rule, state: Gaussian) -> None:
    if known(failure >= 0):
        negative_weights = rule._has_negative_weights(state.mean.size)
        warn(f"{name} failed: {describe(int(failure), negative_weights)}.")


def predict(
    system: StateSpace, state: Gaussian, u: Any = None, *, rule: Rule = DEFAULT_RULE
) -> Gaussian:
    """Carry `state`, with mean (n,) and cov (n, n), through f and add Q, at the inputs `u`.

    >>> walk = sj.StateSpace(f=lambda x, u: x, h=lambda x, u: x, Q=1.0, R=2.0, m0=0.0, P0=1.0)
    >>> print(sj.predict(walk, sj.Gaussian(walk.m0, walk.P0)).cov)
    [[2.]]
    """
    model, state = _starting_at(system, state)
    predicted, failure = _predict(
        model, as_inputs(u, "u"), rule=check_rule(rule), dtype=float_type(state)
    )
    _report("predict", failure, rule, state)
    return predicted


def update(
    system: StateSpace, state: Gaussian, y: Any, u: Any = None, *, rule: Rule = DEFAULT_RULE
) -> tuple[Gaussian, Array]:
    """Condition `state` on the measurement `y` (d,), in which NaN means missing.

    Returns:
        The new state and this measurement's log-likelihood, which is -inf if the step failed.

    >>> walk = sj.StateSpace(f=lambda x, u: x, h=lambda x, u: x, Q=1.0, R=1.0, m0=0.0, P0=1.0)
    >>> state, log_likelihood = sj.update(walk, sj.Gaussian(0.0, 1.0), 3.0)
    >>> print(f"{state.mean[0]:.2f} {log_likelihood:.3f}")
    1.50 -3.516
    """
    model, state = _starting_at(system, state)
    y, u = as_array("y", y), as_inputs(u, "u")
    updated, value, failure = _update(model, y, u, rule=check_rule(rule), dtype=float_type(state))
    _report("update", failure, rule, state)
    return updated, value
