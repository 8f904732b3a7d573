"""From the record of a run to the `Fit` that the user gets."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from sigmajax._model.checks import warn
from sigmajax._problem.arguments import thaw
from sigmajax._xla import compiled, is_eager, known, namespace, to_host
from sigmajax.estimation._status import Status, is_optimum
from sigmajax.estimation.convergence._verdict import Flag, Verdict
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.objective._options import Information
from sigmajax.estimation.optimizers._loop import Run
from sigmajax.estimation.results._fit import Ends, Fit, History
from sigmajax.inference.filtering._width import start_width
from sigmajax.inference.smoothing._iterating import linearize_if_iterated
from sigmajax.inference.smoothing._precision import warn_of_failure


@compiled
def _priors(log_prior: Callable[[Any], Array], iterates: Any) -> Array:
    return jax.vmap(log_prior)(iterates)


def assemble_fit(
    objective: Objective,
    z: Array,
    run: Run,
    verdict: Verdict,
    information: Information,
    ends: Ends | None = None,
) -> Fit:
    """The result of a run whose iterates are entries in natural units."""
    layout, xp, (status, flags, *_) = objective.layout, namespace(run), verdict
    converged, errors, covariance = is_optimum(status), None, None
    if information:
        covariance = verdict.root @ verdict.root.T
        sound = layout.fixed | (converged & (flags != Flag.BOUNDARY) & (flags != Flag.UNIDENTIFIED))
        covariance = xp.where(sound[:, None] & sound, covariance, np.nan)
        covariance = xp.where(layout.fixed[:, None] | layout.fixed, 0, covariance)
        covariance = covariance.astype(run.path.dtype)
        errors = layout.unflatten(xp.sqrt(xp.diagonal(covariance)))

    reached = np.arange(len(run.path)) <= run.iterations
    iterates, values = layout.unflatten(xp.where(reached[:, None], run.path, np.nan)), run.values
    if objective.log_prior is not None:
        values = values - to_host(_priors(objective.log_prior, iterates))
    values = xp.where(reached & xp.isnan(values), -np.inf, values)
    problem, params = objective.problem, layout.unflatten(run.last())
    width = to_host(start_width(problem, *map(jax.tree.leaves, (params, objective.start))))
    return Fit(
        params=params,
        standard_errors=errors,
        covariance=covariance,
        log_likelihood=values[run.iterations],
        iterations=run.iterations,
        converged=converged,
        history=History(values, iterates),
        _status=status,
        _flags=flags,
        _count=objective.count(),
        _layout=layout,
        _verdict=verdict,
        _ends=ends,
        _z=z,
        _diffuse=xp.int32(len(problem.model.diffuse) * math.prod(problem.series.ys.shape[:-2])),
        _wide=width.arbitrary,
    )


def warn_of_doubts(objective: Objective, result: Fit) -> None:
    """In an eager call, warn of a failure, of lost digits, and of a doubtful likelihood."""
    if is_eager(result):
        params = jax.tree.leaves(result.params)
        warn_of_failure(objective.problem, params, result.log_likelihood)
        linearize_if_iterated(objective.problem, params)  # It warns if that has not settled.
    if known(to_host(result._status) == Status.ROUGH):
        warn(f"{Status.ROUGH}.")


def with_static_parts(result: Fit) -> Fit:
    """The result with all that is not a number back in its parameters."""
    names = "params", "standard_errors", "history"
    return dataclasses.replace(result, **{name: thaw(getattr(result, name)) for name in names})
