"""The result of `fit` and `em`."""

import dataclasses
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._problem.arguments import known, thaw
from sigmajax.estimation._layout import Layout
from sigmajax.estimation._objective import Objective
from sigmajax.estimation._status import Status
from sigmajax.estimation._summary import summarize, summarize_batch
from sigmajax.estimation.optimizers._run import Point, Run
from sigmajax.estimation.uncertainty._covariance import Flag, assess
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


def conclude(
    objective: Objective,
    run: Run,
    path: Array,
    point: Point,
    information: str | None,
    *,
    exact: bool,
) -> Fit:
    """Judge where a run ended. `path` holds its iterates as vectors in natural units.

    `exact` says that the run sought a zero of the true gradient, and so can be held to that.
    """
    layout, z, status = objective.layout, point.z, run.status
    forward = objective.traced().forward_differentiable()
    observed = None
    if information == "observed" or (information and not forward):
        observed = objective.observed_information(z)
    if information and point.information is None:
        point = objective.evaluate(z, "autodiff", forward)
        point = point if forward else point._replace(information=observed)

    covariance, flags = None, jnp.zeros(path.shape[1], int)
    if point.information is not None:
        jacobian = jax.jacfwd(layout.to_vector)(z, objective.start)
        curvature = point.information if observed is None else observed
        covariance, flags, concave, distance, trapped = assess(
            point, curvature, layout.outward(z), jacobian
        )
        doubts = {
            Status.STALLED: trapped | (exact & (distance > 0.1)),
            Status.NOT_A_MAXIMUM: ~concave,
            Status.UNIDENTIFIED: (flags == Flag.UNIDENTIFIED).any(),
            Status.BOUNDARY: (flags == Flag.BOUNDARY).any(),
        }
        verdict = jnp.select(list(doubts.values()), [jnp.int32(s) for s in doubts], status)
        status = jnp.where(status == Status.CONVERGED, verdict, status)

    converged, errors = status <= Status.UNIDENTIFIED, None
    if information and covariance is not None:
        sound = layout.fixed | (converged & (flags != Flag.BOUNDARY) & (flags != Flag.UNIDENTIFIED))
        covariance = jnp.where(sound[:, None] & sound, covariance, jnp.nan)
        covariance = jnp.where(layout.fixed[:, None] | layout.fixed, 0, covariance)
        errors = layout.unflatten(jnp.sqrt(jnp.diagonal(covariance)))

    reached = jnp.arange(len(path)) <= run.iterations
    iterates = jax.vmap(layout.unflatten)(jnp.where(reached[:, None], path, jnp.nan))
    values = run.values - jax.vmap(objective.prior_of)(iterates)
    values = jnp.where(reached & jnp.isnan(values), -jnp.inf, values)
    return Fit(
        params=layout.unflatten(path[run.iterations]),
        standard_errors=errors,
        covariance=covariance if information else None,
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
    if known(result._status == Status.BAD_START):
        explain(objective.problem, objective.start, result.log_likelihood)
    names = "params", "standard_errors", "history"
    return dataclasses.replace(result, **{name: thaw(getattr(result, name)) for name in names})
