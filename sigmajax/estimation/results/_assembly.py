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
from sigmajax._xla import (
    doing,
    is_eager,
    namespace,
    run_on_host_or_compiled,
    to_host,
    unless_out_of_memory,
)
from sigmajax.estimation._status import Status, is_optimum
from sigmajax.estimation.convergence._sandwich import sandwich
from sigmajax.estimation.convergence._verdict import Flag, Verdict
from sigmajax.estimation.objective._objective import Objective, priors_along
from sigmajax.estimation.objective._options import OUT_OF_MEMORY, Errors, Information
from sigmajax.estimation.optimizers._loop import Run
from sigmajax.estimation.parameters._layout import Layout
from sigmajax.estimation.results._fit import Ends, Fit, History
from sigmajax.estimation.results._summary import UNSETTLED, faults
from sigmajax.inference.filtering._width import start_width
from sigmajax.inference.smoothing._precision import warn_of_failure

_SCRAMBLER = np.uint32(2654435761)
"""A prime near 2^32 over the golden ratio, as in multiplicative hashing."""


def _from_verdict(
    layout: Layout, verdict: Verdict, with_errors: bool, dtype: Any, withheld: Any = np.False_
) -> dict[str, Any]:
    """The fields of a `Fit` that rest on the verdict."""
    xp, flags = namespace(verdict), verdict.flags
    converged, errors, covariance = is_optimum(verdict.status), None, None
    if with_errors and verdict.root.size:
        at_peak = converged | (flags == Flag.ROUGH).any()
        sound = layout.fixed | (
            at_peak & ~withheld & ((flags == Flag.NONE) | (flags == Flag.SKEWED))
        )
        covariance = xp.where(sound[:, None] & sound, verdict.root @ verdict.root.T, np.nan)
        covariance = xp.where(layout.fixed[:, None] | layout.fixed, 0, covariance).astype(dtype)
        errors = layout.unflatten(xp.sqrt(xp.diagonal(covariance)))
    public = {"standard_errors": errors, "covariance": covariance, "converged": converged}
    return public | {"_status": verdict.status, "_flags": flags, "_verdict": verdict}


def with_verdict(result: Fit, verdict: Verdict) -> Fit:
    """The result of an eager call, with another verdict."""
    dtype, with_errors = result.log_likelihood.dtype, result.covariance is not None
    fields = _from_verdict(result._layout, verdict, with_errors, dtype)
    return dataclasses.replace(result, **jax.device_put(fields))


def _with_robust_errors(objective: Objective, result: Fit) -> Fit:
    """The result with sandwich errors, for the entries that have the usual ones."""
    assert result._verdict is not None
    with doing("finding robust errors"):
        factor, scarce = run_on_host_or_compiled(
            sandwich, objective, result._z, result._verdict.root
        )
    verdict, result = result._verdict, dataclasses.replace(result, _sandwich=factor, _scarce=scarce)
    verdict = to_host(verdict._replace(root=result._root()))
    with np.errstate(all="ignore"):
        fields = _from_verdict(result._layout, verdict, True, factor.dtype, result._rests_on_few())
    errors = {name: fields[name] for name in ("standard_errors", "covariance")}
    return dataclasses.replace(result, **jax.device_put(errors))


def _checksum(ys: Array) -> Array:
    """Of the measurements in their order. Missing ones and padding do not count."""
    xp, observed = namespace(ys), (ys == ys).ravel()
    words = xp.where(observed & (ys.ravel() != 0), ys.ravel(), 0).view(np.uint32)
    places = xp.repeat(xp.cumsum(observed, dtype=np.uint32), len(words) // len(observed))
    mixed = words * (2 * places + 1) * _SCRAMBLER
    return (mixed ^ (mixed >> 15)).sum(dtype=np.uint32)


def assemble_fit(
    objective: Objective,
    z: Array,
    run: Run,
    verdict: Verdict,
    information: Information,
    ends: Ends | None = None,
) -> Fit:
    """The result of a run whose iterates are entries in natural units."""
    layout, xp = objective.layout, namespace(run)
    reached = np.arange(len(run.path)) <= run.iterations
    iterates, values = layout.unflatten(xp.where(reached[:, None], run.path, np.nan)), run.values
    priors = None
    if objective.log_prior is not None:
        priors = to_host(priors_along(objective.log_prior, jax.tree.leaves(iterates)))
        values = values - priors
    values = xp.where(reached & xp.isnan(values), -np.inf, values)
    problem, params = objective.problem, layout.unflatten(run.last())
    width = to_host(start_width(problem, *map(jax.tree.leaves, (params, objective.start))))
    return Fit(
        params=params,
        log_likelihood=values[run.iterations],
        iterations=run.iterations,
        history=History(values, iterates),
        _count=objective.count(),
        _layout=layout,
        _ends=ends,
        _z=z,
        _diffuse=xp.int32(len(problem.model.diffuse) * math.prod(problem.series.ys.shape[:-2])),
        _wide=width.arbitrary,
        _has_prior=xp.asarray(objective.log_prior is not None),
        _log_priors=priors,
        _data=_checksum(to_host(problem.series.ys)),
        **_from_verdict(layout, verdict, bool(information), run.path.dtype),
    )


def _warn_of_doubts(objective: Objective, result: Fit) -> None:
    """In an eager call, warn of a failure, of lost digits, and of a doubtful likelihood."""
    if not is_eager(result):
        return
    warn_of_failure(objective.problem, jax.tree.leaves(result.params), result.log_likelihood)
    if result._verdict is not None and result._verdict.unsettled:
        warn(UNSETTLED)
    if named := faults(result):
        warn(" ".join(named))
    elif result.status == Status.ROUGH:
        warn(f"{Status.ROUGH}.")


def _without_errors(result: Fit, reason: str) -> Fit:
    """The result with NaN for every standard error that was wanted, and the reason for that."""
    warn(f"the fit has no standard errors, since {reason} information=None silences this.")
    layout, dtype = result._layout, result.log_likelihood.dtype
    errors = layout.unflatten(np.where(layout.fixed, 0, np.nan).astype(dtype))
    return dataclasses.replace(
        result, standard_errors=jax.device_put(errors), covariance=None, _no_errors=reason
    )


def for_the_user(objective: Objective, result: Fit, errors: Errors) -> Fit:
    """The result with any robust errors, and with all that is not a number back in its parameters.

    An eager call also warns of any doubts.
    """
    without = partial(_without_errors, result, errors.refusal or OUT_OF_MEMORY)
    if errors.refusal or (errors.kind and result.covariance is None):
        result = without()
    elif errors.kind == "robust":
        result = unless_out_of_memory(partial(_with_robust_errors, objective, result), without)
    _warn_of_doubts(objective, result)
    names = "params", "standard_errors", "history"
    return dataclasses.replace(result, **{name: thaw(getattr(result, name)) for name in names})
