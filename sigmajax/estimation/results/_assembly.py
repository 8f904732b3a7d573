"""From the record of a run to the `Fit` that the user gets."""

import dataclasses
import math
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array

from sigmajax._model.checks import warn
from sigmajax._problem.arguments import thaw
from sigmajax._xla import doing, is_eager, namespace, to_host, unless_out_of_memory
from sigmajax.estimation._status import Status, is_optimum
from sigmajax.estimation.convergence._bad_start import describe_bad_start, describe_first_step
from sigmajax.estimation.convergence._leverage import rests_on_few
from sigmajax.estimation.convergence._sandwich import sandwich, series_needed
from sigmajax.estimation.convergence._verdict import Flag, Verdict
from sigmajax.estimation.objective._objective import Objective, priors_along
from sigmajax.estimation.objective._options import OUT_OF_MEMORY, Errors
from sigmajax.estimation.optimizers._loop import Run
from sigmajax.estimation.results._fit import Fit, History
from sigmajax.estimation.results._summary import UNSETTLED, faults, integration_caveat

_SCRAMBLER = np.uint32(2654435761)
"""A prime near 2^32 over the golden ratio, as in multiplicative hashing."""


def _errors(objective: Objective, z: Array, verdict: Verdict, kind: str) -> dict[str, Any]:
    """The fields of a `Fit` that has standard errors."""
    xp, layout, flags, root = namespace(verdict), objective.layout, verdict.flags, verdict.root
    at_peak = is_optimum(verdict.status) | (flags == Flag.ROUGH).any()
    sound, robust = at_peak & ((flags == Flag.NONE) | (flags == Flag.SKEWED)), {}
    if kind == "robust":
        with doing("finding robust errors"):
            factor, scarce = sandwich(objective, z, root)
        few = 1 < math.prod(objective.likelihood.ys.shape[:-2]) < series_needed(len(z))
        robust = {"_sandwich": factor, "_scarce": scarce, "_few_series": few}
        sound, root = sound & ~rests_on_few(root, factor, scarce), root @ factor
    covariance = xp.where(sound[:, None] & sound, root @ root.T, np.nan)
    covariance = xp.where(layout.fixed[:, None] | layout.fixed, 0, covariance).astype(z.dtype)
    errors = layout.unflatten(xp.sqrt(xp.diagonal(covariance)))
    return {"standard_errors": errors, "covariance": covariance, **robust}


def _errors_if_possible(
    objective: Objective, z: Array, verdict: Verdict, errors: Errors
) -> dict[str, Any]:
    """Errors that were wanted and cannot be had are NaN, and come with the reason."""

    def without() -> dict[str, Any]:
        blank = objective.layout.unflatten(
            np.where(objective.layout.fixed, 0, np.nan).astype(z.dtype)
        )
        reason = errors.refusal or OUT_OF_MEMORY
        return {"standard_errors": blank, "covariance": None, "_no_errors": reason}

    if not (errors.kind or errors.refusal):
        return {"standard_errors": None, "covariance": None}
    if errors.kind is None or not verdict.root.size:
        return without()
    return unless_out_of_memory(partial(_errors, objective, z, verdict, errors.kind), without)


def _checksum(ys: Array) -> Array:
    """Of the measurements in their order. Missing ones and padding do not count."""
    xp, observed = namespace(ys), (ys == ys).ravel()
    words = xp.where(observed & (ys.ravel() != 0), ys.ravel(), 0).view(np.uint32)
    places = xp.repeat(xp.cumsum(observed, dtype=np.uint32), len(words) // len(observed))
    mixed = words * (2 * places + 1) * _SCRAMBLER
    return (mixed ^ (mixed >> 15)).sum(dtype=np.uint32)


def assemble_fit(
    objective: Objective, z: Array, run: Run, verdict: Verdict, errors: Errors, **more: Any
) -> Fit:
    """The result of a run whose iterates are entries in natural units, with any `more` fields."""
    layout, xp = objective.layout, namespace(run)
    reached = np.arange(len(run.path)) <= run.iterations
    iterates, values = layout.unflatten(xp.where(reached[:, None], run.path, np.nan)), run.values
    priors = None
    if objective.log_prior is not None:
        priors = to_host(priors_along(objective.log_prior, jax.tree.leaves(iterates)))
        values = values - priors
    values = xp.where(reached & xp.isnan(values), -np.inf, values)
    likelihood, params = objective.likelihood, layout.unflatten(run.last())
    return Fit(
        params=params,
        log_likelihood=values[run.iterations],
        iterations=run.iterations,
        converged=is_optimum(verdict.status),
        history=History(values, iterates),
        _status=verdict.status,
        _flags=verdict.flags,
        _count=likelihood.count(),
        _layout=layout,
        _verdict=verdict,
        _z=z,
        _diffuse=xp.int32(likelihood.diffuse_states()),
        _wide=likelihood.has_arbitrary_start(params, objective.start),
        _has_prior=xp.asarray(objective.log_prior is not None),
        _log_priors=priors,
        _data=_checksum(likelihood.ys),
        **_errors_if_possible(objective, z, verdict, errors),
        **more,
    )


def _warn_of_doubts(objective: Objective, result: Fit) -> None:
    """Warn of a failure, of lost digits, and of a doubtful likelihood."""
    if result._cause is None:
        objective.likelihood.warn_of_failure(result.params, result.log_likelihood)
    for caveat in integration_caveat(result._halving):
        warn(caveat)
    if result._verdict is not None and result._verdict.inaccurate:
        warn(UNSETTLED)
    if named := faults(result):
        warn(" ".join(named))
    elif result.status == Status.ROUGH:
        warn(f"{Status.ROUGH}.")


def for_the_user(objective: Objective, result: Fit) -> Fit:
    """The result with all that is not a number back in its parameters, after any warnings."""
    if result._no_errors:
        reason = f"since {result._no_errors} information=None silences this"
        warn(f"the fit has no standard errors, {reason}.")
    if is_eager(result):
        if result.status == Status.BAD_START:
            cause = describe_bad_start(objective, result.history.log_likelihood[0])
            result = dataclasses.replace(result, _cause=cause)
        elif result.status == Status.NUMERICAL_FAILURE and result.iterations <= 1:
            result = dataclasses.replace(result, _cause=describe_first_step(objective))
        _warn_of_doubts(objective, result)
    names = "params", "standard_errors", "history"
    return dataclasses.replace(result, **{name: thaw(getattr(result, name)) for name in names})
