"""The result of `fit` and `em`."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sigmajax._linalg import precision
from sigmajax._model.checks import call
from sigmajax._problem.arguments import freeze, thaw, with_fields
from sigmajax._report import Report
from sigmajax.estimation._status import Status
from sigmajax.estimation.convergence._verdict import Flag, Verdict
from sigmajax.estimation.parameters._layout import Layout
from sigmajax.estimation.results._summary import summarize, summarize_batch

_CANCELLED_DIGITS = 0.4
"""A share of the digits. A combination is determined if its changes along a flat direction cancel
so far, which is about as well as that direction is known."""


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
    # Results stored before the diffuse start lack these.
    _diffuse: Array | None = None
    """The number of diffuse states, in all the series together."""
    _wide: Array | None = None
    """Whether the log-likelihood depends on a wide P0 that the user chose."""
    _has_prior: Array | None = None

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
            cancelled = precision(flat.dtype, _CANCELLED_DIGITS) * jnp.abs(loose) @ jnp.abs(flat)
            drifts = jnp.abs(loose @ flat) > cancelled
            unknown = held.any(-1) | drifts.any(-1) | ~self.converged
            return jnp.where(unknown, jnp.nan, jnp.linalg.norm(slopes @ root, axis=-1))

        return Derived(at(vector), jax.tree.map(error, jax.jacrev(at)(vector)))

    def __repr__(self) -> str:
        shown = "params", "standard_errors", "log_likelihood", "iterations", "status"
        return f"Fit({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"
