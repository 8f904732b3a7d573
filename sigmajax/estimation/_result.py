"""The result of `fit` and `em`."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sigmajax._problem.arguments import thaw
from sigmajax._xla import compiled, known, namespace, to_host
from sigmajax.estimation._layout import Layout
from sigmajax.estimation._objective import Objective
from sigmajax.estimation._status import Status
from sigmajax.estimation._summary import summarize, summarize_batch
from sigmajax.estimation.optimizers._run import Run
from sigmajax.estimation.uncertainty._covariance import Flag
from sigmajax.estimation.uncertainty._verdict import Verdict
from sigmajax.inference._failure import explain
from sigmajax.inference._report import Report


class History(NamedTuple):
    """The start and each iteration, along a leading axis that is padded with NaN."""

    log_likelihood: Array
    params: Any


@jax.tree_util.register_dataclass
@dataclass(frozen=True, repr=False)
class Fit:
    """An estimate. `docs/estimation.md` describes the fields."""

    params: Any
    standard_errors: Any
    covariance: Array | None
    log_likelihood: Array
    iterations: Array
    converged: Array
    history: History
    _status: Array
    _flags: Array
    _count: Array
    _layout: Layout

    @property
    def status(self) -> Any:
        """Why it stopped: an integer that prints as words, or under `jit` and `vmap` an array."""
        single = not isinstance(self._status, jax.core.Tracer) and np.shape(self._status) == ()
        return Status(int(self._status)) if single else self._status

    def summary(self, level: float = 0.95) -> Report:
        """The estimates with confidence intervals at `level`, AIC, BIC, and any caveats."""
        return summarize_batch(self) if np.ndim(self._status) else summarize(self, level)

    def __repr__(self) -> str:
        shown = "params", "standard_errors", "log_likelihood", "iterations", "status"
        return f"Fit({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


@compiled
def _priors(log_prior: Callable[[Any], Array], iterates: Any) -> Array:
    return jax.vmap(log_prior)(iterates)


def conclude(objective: Objective, run: Run, verdict: Verdict) -> Fit:
    """The result of a run whose iterates are entries in natural units."""
    layout, xp, (status, flags, covariance) = objective.layout, namespace(run), verdict
    converged, errors = status <= Status.UNIDENTIFIED, None
    if covariance is not None:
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
    return Fit(
        params=layout.unflatten(run.last()),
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
    )


def deliver(objective: Objective, result: Fit) -> Fit:
    """Restore the parameters' static parts and, outside `jit`, explain a bad start."""
    if known(to_host(result._status) == Status.BAD_START):
        explain(objective.problem, objective.start, result.log_likelihood)
    names = "params", "standard_errors", "history"
    return dataclasses.replace(result, **{name: thaw(getattr(result, name)) for name in names})
