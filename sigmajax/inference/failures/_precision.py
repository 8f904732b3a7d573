"""Tell when rounding has cost the filter its digits, and what would mend that."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from sigmajax._linalg import precision
from sigmajax._model.checks import warn
from sigmajax._problem.problem import Problem
from sigmajax._xla import is_eager, to_host
from sigmajax.inference.failures._causes import explain_failure
from sigmajax.inference.failures._rounding import KEPT_DIGITS, Trial
from sigmajax.inference.failures._width import start_width

IN_FLOAT64 = "set jax.config.update('jax_enable_x64', True)"

_ROUGHNESS = 10
"""The factor by which a rough measure may fall short."""

_MOST_DECADES = 24
"""By which P0 is narrowed, to see if it is the cause. No prior is wider than that on purpose."""


def _warn_of_origin(name: str, values: Any) -> None:
    size = np.nanmax(np.abs(values))
    warn(
        f"float32 is not enough for {name}, which reaches {size:.3g} and is then rounded to "
        f"{np.spacing(np.float32(size)):.1g}. That is too near its spread, so the results may be "
        f"wrong. Measure {name} from a nearer origin, or use float64: {IN_FLOAT64}."
    )


def _warn_of_variances(problem: Problem, params: Any) -> None:
    remedies = [f"use float64: {IN_FLOAT64}"] * (problem.series.ys.dtype == np.float32)
    if not problem.engine.in_roots:
        suits = problem.rule._has_roots(problem.model.dimension)
        remedies.insert(0, f"use sj.rules.square_root({repr(problem.rule) * suits})")
    factors = 10.0 ** np.arange(1, _MOST_DECADES + 1)
    trials = ((k, Trial(replace(problem, prior_scale=float(1 / k)), params)) for k in factors)
    if factor := next((k for k, trial in trials if trial.loss(0, 1) < 1), None):
        cause = "P0 is so diffuse that rounding has cost digits"
        first = [f"Make its large variances {factor:.0e} times smaller"]
        first += ["list those states in `diffuse`"] * problem.is_exact()
    else:
        cause = "rounding has cost digits, since a sum of states is known far better than they are"
        first = ["Make that sum a state of its own"]
    warn(f"{cause}. {', or '.join(first + remedies)}.")


def _check_float64(problem: Problem, params: Any) -> None:
    """Only a wide P0 uses up so many digits, and whether it may shows without a run."""
    power = 2 if problem.engine.in_roots else 1
    widest = (precision(np.float64, KEPT_DIGITS) / precision(np.float64)) ** power / _ROUGHNESS
    wide = problem.model.n > 1 and float(start_width(problem, params, params).greatest) > widest
    if wide and Trial(problem, params).loss(0, 1) > 1:
        _warn_of_variances(problem, params)


def _check_float32(problem: Problem, params: Any) -> None:
    trial = Trial(problem, params)
    of_y, rule = trial.loss_in_y(), problem.rule
    gain = rule._magnification(problem.model.dimension)
    f_gain, h_gain = (0 if exact else gain**2 for exact in problem.model.exact_under(rule))
    if gain > _ROUGHNESS and trial.loss(f_gain, 0) + h_gain * of_y.sum() > 1:
        warn(
            f"float32 is not enough for {rule!r}, whose weights magnify rounding {gain:.0e} times. "
            f"Spread its points wider, as symmetric(3) does, or use float64: {IN_FLOAT64}."
        )
        return
    if trial.in_roots and trial.loss(1, 1) + of_y.sum() <= 1:  # One run settles the usual case.
        return
    of_variances, of_means = trial.loss(0, 1), trial.loss(1, 0)
    if of_variances + of_means + of_y.sum() <= 1:
        return
    if of_variances > of_means + of_y.sum():
        _warn_of_variances(problem, params)
    elif _ROUGHNESS * of_means > of_y.sum():  # A state is the likelier cause, if both are large.
        state = trial.worst_state()
        _warn_of_origin(f"x[{state}]", trial.exact.sizes[..., state])
    else:
        _warn_of_origin(f"y[{of_y.argmax()}]", to_host(problem.series.ys)[..., of_y.argmax()])


def warn_of_failure(problem: Problem, params: Any, log_likelihood: Array) -> None:
    """In an eager call, warn of a failure with its cause, or of digits that were lost."""
    if not explain_failure(problem, params, log_likelihood) and is_eager((problem, params)):
        check = _check_float32 if problem.series.ys.dtype == np.float32 else _check_float64
        check(problem, jax.tree.leaves(params))
