"""The result of `fit` and `em`."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sigmajax._model.checks import call, warn
from sigmajax._problem.arguments import freeze, thaw, with_fields
from sigmajax._xla import compiled, is_bare, known, namespace, to_host
from sigmajax.estimation._layout import Layout
from sigmajax.estimation._objective import Information, Objective
from sigmajax.estimation._status import Status
from sigmajax.estimation._summary import summarize, summarize_batch
from sigmajax.estimation.optimizers._run import Run
from sigmajax.estimation.uncertainty._frame import Flag
from sigmajax.estimation.uncertainty._verdict import Verdict
from sigmajax.inference._iterating import settled
from sigmajax.inference._precision import review
from sigmajax.inference._report import Report
from sigmajax.rules._iterated import Iterated


class History(NamedTuple):
    """The start and each iteration, along a leading axis that is padded with NaN."""

    log_likelihood: Array
    params: Any


class Ends(NamedTuple):
    """Where each of several starts led: the entries, the objective and the status."""

    vectors: Array
    values: Array
    statuses: Array


class Derived(NamedTuple):
    """The result of `Fit.derived`."""

    value: Any
    standard_error: Any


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
    # Results stored by version 0.1 lack these.
    _verdict: Verdict | None = None
    _ends: Ends | None = None
    _halving: Array | None = None
    _z: Array | None = None
    """Near a bound, or a singular covariance, it cannot be recovered from `params`."""

    @property
    def status(self) -> Any:
        """Why it stopped: an integer that prints as words, or under `jit` and `vmap` an array."""
        single = not isinstance(self._status, jax.core.Tracer) and np.shape(self._status) == ()
        return Status(int(self._status)) if single else self._status

    def summary(self, level: float = 0.95) -> Report:
        """The estimates with confidence intervals at `level`, AIC, BIC, and any caveats."""
        return summarize_batch(self) if np.ndim(self._status) else summarize(self, level)

    def derived(self, function: Callable[[Any], Any]) -> Derived:
        """The `value` of `function(params)` and its `standard_error`, by the delta method.

        The error is NaN if the function depends on a parameter that has none, unless it is a
        combination that the data do determine.
        """
        if self.covariance is None:
            raise ValueError("derived needs standard errors, but the fit had information=None.")
        if np.ndim(self._status):
            raise ValueError("derived needs one fit: call it inside jax.vmap for a batch.")
        vector, unravel = ravel_pytree(freeze(with_fields(self.params)))

        def at(vector: Array) -> Any:
            values = call("function", "(params)", function, thaw(unravel(vector)))
            return jax.tree.map(lambda x: jnp.asarray(x, vector.dtype), values)

        def error(slopes: Array) -> Array:
            variances = jnp.diagonal(self.covariance)  # type: ignore[arg-type]
            slopes = jnp.where(self._layout.fixed, 0, slopes)
            if self._verdict is None:
                variance = (slopes @ jnp.nan_to_num(self.covariance) * slopes).sum(-1)  # type: ignore[arg-type]
                unknown = ((slopes != 0) & jnp.isnan(variances)).any(-1)
                return jnp.where(unknown, jnp.nan, jnp.sqrt(variance))
            root, flat = self._verdict.root, self._verdict.flat
            held = (slopes != 0) & (self._flags == Flag.BOUNDARY)
            loose = jnp.where(jnp.isnan(variances), slopes, 0)
            drifts = jnp.abs(loose @ flat) > jnp.finfo(flat.dtype).eps ** 0.4 * jnp.abs(
                loose
            ) @ jnp.abs(flat)
            unknown = held.any(-1) | drifts.any(-1) | ~self.converged
            return jnp.where(unknown, jnp.nan, jnp.linalg.norm(slopes @ root, axis=-1))

        return Derived(at(vector), jax.tree.map(error, jax.jacrev(at)(vector)))

    def __repr__(self) -> str:
        shown = "params", "standard_errors", "log_likelihood", "iterations", "status"
        return f"Fit({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"


@compiled
def _priors(log_prior: Callable[[Any], Array], iterates: Any) -> Array:
    return jax.vmap(log_prior)(iterates)


def conclude(
    objective: Objective,
    z: Array,
    run: Run,
    verdict: Verdict,
    information: Information,
    ends: Ends | None = None,
) -> Fit:
    """The result of a run whose iterates are entries in natural units."""
    layout, xp, (status, flags, *_) = objective.layout, namespace(run), verdict
    converged, errors, covariance = status <= Status.UNIDENTIFIED, None, None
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
        _verdict=verdict,
        _ends=ends,
        _z=z,
    )


def deliver(objective: Objective, result: Fit) -> Fit:
    """Restore the parameters' static parts and, outside `jit`, warn of what went wrong."""
    status = to_host(result._status)
    if is_bare(result):
        review(objective.problem, jax.tree.leaves(result.params), result.log_likelihood)
    if isinstance(objective.problem.rule, Iterated) and is_bare(result):
        settled(objective.problem, jax.tree.leaves(result.params))
    if known(status == Status.ROUGH):
        warn(f"{Status.ROUGH}.")
    names = "params", "standard_errors", "history"
    return dataclasses.replace(result, **{name: thaw(getattr(result, name)) for name in names})
