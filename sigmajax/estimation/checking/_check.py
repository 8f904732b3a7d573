"""Whether a rule's likelihood, and the estimates from it, can be trusted on the data at hand."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.state_space import Model
from sigmajax._problem.arguments import thaw
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._xla import namespace, narrated, to_host, with_own_settings
from sigmajax.estimation.checking._correction import Correction, correct
from sigmajax.estimation.checking._result import LikelihoodCheck
from sigmajax.estimation.objective._objective import Objective, build_objective
from sigmajax.estimation.results._fit import Fit
from sigmajax.estimation.results._reuse import check_same_problem, require_fit
from sigmajax.inference._runs import total_log_likelihood
from sigmajax.inference.failures._causes import explain_failure
from sigmajax.inference.particles._comparison import RUNS, Comparison, compare
from sigmajax.rules._base import Rule

_TOLERANCE = 1.0
"""A likelihood-ratio test turns on a difference of about 2, so one of this size hardly matters."""

_HARMLESS_SHIFT = 0.5
"""Standard errors. A 95% interval that is off by so much still covers 92% of the time."""


def _exact(problem: Problem, params: Any) -> LikelihoodCheck:
    value = total_log_likelihood(problem, params)
    explain_failure(problem, params, value)
    ok, zero = jnp.isfinite(value), jnp.zeros_like(value)
    return LikelihoodCheck(value, value, zero, ok, ok, zero, zero, problem.rule, _exact=True)


def _of_values(problem: Problem, found: Comparison) -> LikelihoodCheck:
    by_series, error = found.terms.sum(-1) - found.believed.value, found.spread() / RUNS**0.5
    ok = found.is_sound() & (abs(by_series.sum()) < _TOLERANCE + 2 * error)
    outliers = found.outliers & (abs(by_series) > _TOLERANCE)[..., None]
    values = found.terms.sum(), found.believed.value.sum(), error, ok, found.is_sound()
    return LikelihoodCheck(
        *values,
        by_series,
        found.by_row,
        problem.engine.as_rule(),
        _singular=found.singular,
        _outliers=trim(problem.series, outliers, False),
    )


def _of_estimates(
    check: LikelihoodCheck, objective: Objective, fit: Fit, correction: Correction
) -> LikelihoodCheck:
    """The check, judged by the correction."""
    layout, xp = objective.layout, namespace(correction, objective.given)
    errors = to_host(fit.covariance).diagonal() ** 0.5  # type: ignore[union-attr]
    errors = xp.where(fit._rests_on_few(), xp.linalg.norm(fit._root(), axis=1), errors)
    errors = xp.where(layout.fixed, 1, errors)
    shift, shift_error = (correction.vector - objective.given) / errors, correction.errors / errors
    reliable = correction.arrived & fit.converged & ~(2 * shift_error > _HARMLESS_SHIFT).any()
    surely_off = (abs(shift) - 2 * shift_error > _HARMLESS_SHIFT).any()
    trees = (thaw(layout.unflatten(x)) for x in (correction.vector, shift, shift_error))
    return replace(
        check,
        ok=reliable & ~surely_off,
        _reliable=reliable,
        _names=tuple(layout.names()),
        **dict(zip(("params", "shift", "shift_error"), trees, strict=True)),
    )


def _check_fit(key: Array, objective: Objective, problem: Problem, fit: Fit) -> LikelihoodCheck:
    params = jax.tree.leaves(objective.start)
    if problem.is_exact():
        check = _exact(problem, params)
        check_same_problem("check_likelihood", objective, fit, check.log_likelihood)
        same = Correction(objective.given, 0 * objective.given, to_host(check.ok))
        return _of_estimates(check, objective, fit, same)
    found = compare(key, problem, params)
    check_same_problem("check_likelihood", objective, fit, found.terms.sum())
    correction = correct(key, problem, objective, fit, found.outliers)
    # The gradient is the guide's, which must not have missed what other particles found.
    missed = (found.believed.at_least() - found.guided.value > _TOLERANCE).any()
    sound = correction.arrived & found.is_diverse() & ~missed
    return _of_estimates(
        _of_values(problem, found), objective, fit, correction._replace(arrived=sound)
    )


@with_own_settings
def check_likelihood(
    key: Array,
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    log_prior: Callable[[Any], Any] | None = None,
    progress: bool | None = None,
) -> LikelihoodCheck:
    """Compare `log_likelihood` with particle estimates of the true one.

    This checks the approximation, and not the model. A linear Gaussian model is exact, and needs no
    particles.

    Args:
        key: A random key.
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree, or a `Fit`, whose estimate is then corrected too.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        log_prior: The one that the `Fit` had, if any.
        progress: By default a call that takes over five seconds says what it is doing, on a
            terminal or in a notebook. True makes it do so anywhere, and False silences it.

    Returns:
        A comparison that prints with advice. `ok` says that the particles are sound, and that the
        rule's `log_likelihood` is within 1 of their `particle_log_likelihood`, allowing for its
        Monte Carlo `error`.

        For a `Fit` it also has `params`, the corrected estimate; `shift`, the correction in
        standard errors; and its Monte Carlo `shift_error`. `ok` then says that the particles are
        sound, and that no shift surely exceeds a half.

    >>> bent = sj.StateSpace(lambda x, u: jnp.sin(x), lambda x, u: x, 0.1, 0.1, 0.0, 0.1)
    >>> check = sj.check_likelihood(jax.random.key(0), bent, None, [0.3, 0.5, -0.1])
    >>> assert check.ok, check
    """
    with narrated("check_likelihood", progress), np.errstate(all="ignore"):
        if isinstance(fit := params, Fit):
            require_fit("check_likelihood", fit, log_prior, "to check the likelihood alone")
            shared = model, fit.params, ys, inputs, rule, log_prior
            check = _check_fit(key, *build_objective(*shared, layout=fit._layout), fit)
        elif log_prior is not None:
            raise ValueError("log_prior only goes with a Fit in place of params.")
        else:
            problem, params = build_problem(model, params, ys, inputs, rule)
            exact = problem.is_exact()
            check = (
                _exact(problem, params)
                if exact
                else _of_values(problem, compare(key, problem, params))
            )
    return jax.tree.map(
        lambda x: jnp.asarray(x) if isinstance(x, np.ndarray | np.generic) else x, check
    )
