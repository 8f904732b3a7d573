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
from sigmajax._xla import is_traced, namespace, static, to_host, with_own_settings
from sigmajax.estimation._status import Status
from sigmajax.estimation.convergence._leverage import rests_on_few
from sigmajax.estimation.convergence._verdict import Flag, Verdict
from sigmajax.estimation.parameters._layout import Layout
from sigmajax.estimation.results._summary import summarize, summarize_batch
from sigmajax.estimation.results._table import columns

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
    """An estimate, as `fit` and `em` return it. It is a pytree, and can be pickled.

    Attributes:
        params: The estimate, shaped like the start.
        standard_errors: Shaped like `params`. A fixed entry has 0, and one without a valid error
            has NaN. With `information=None` this is None.
        covariance: (p, p), over all p entries in the order of `ravel_pytree(params)`, or None.
        log_likelihood: That at `params`, without any prior.
        iterations: How many the optimiser took.
        converged: Whether no nearby point is better.
        history: The best point so far, at the start and after each iteration.
    """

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
    _data: Array | None = None
    """A checksum of the measurements."""
    _sandwich: Array | None = None
    """For robust errors, the factor on the verdict's root."""
    # Results stored by version 0.2 lack these.
    _scarce: Array | None = None
    """For robust errors, as in `Sandwich`."""
    _few_series: bool = static(default=False)
    """Whether robust errors of a pool rest on its rows, for want of enough series."""
    _log_priors: Array | None = None
    """The prior at each iterate, by which to know it again."""
    _no_errors: str | None = static(default=None)
    """Why standard errors were not given, though they were not declined."""
    _cause: str | None = static(default=None)
    """Of a failure at a start at which the filter runs."""

    @property
    def status(self) -> Any:
        """Why it stopped: an integer that prints as words, or under `jit` and `vmap` an array."""
        single = not isinstance(self._status, jax.core.Tracer) and np.shape(self._status) == ()
        return Status(int(self._status)) if single else self._status

    @property
    def aic(self) -> Array:
        """Akaike's criterion, 2 k - 2 log-likelihood, for k free parameters and diffuse states."""
        return self._penalized(2)

    @property
    def bic(self) -> Array:
        """Schwarz's criterion, k log(N) - 2 log-likelihood, for N observed entries of ys."""
        count = to_host(self._count)
        return self._penalized(namespace(count).log(namespace(count).maximum(count, 1)))

    def _unknowns(self) -> Any:
        return len(self._layout.free) + (0 if self._diffuse is None else to_host(self._diffuse))

    @with_own_settings
    def _penalized(self, cost: Any) -> Array:
        value = to_host(self.log_likelihood)
        return jax.device_put((cost * self._unknowns() - 2 * value).astype(value.dtype))

    def _root(self) -> Array:
        """(entries, p), of the covariance with what has no error held."""
        assert self._verdict is not None
        root, factor = to_host((self._verdict.root, self._sandwich))
        return root if factor is None else root @ factor

    def _rests_on_few(self, slopes: Array | None = None) -> Any:
        """Which entries, or functions with these slopes, have too few data for a robust error."""
        if self._verdict is None or self._sandwich is None or self._scarce is None:
            return np.False_
        root, factor, scarce = to_host((self._verdict.root, self._sandwich, self._scarce))
        return rests_on_few(root if slopes is None else slopes @ root, factor, scarce)

    def table(self, level: float = 0.95) -> dict[str, Any]:
        """The estimates as columns, which pandas and polars take as they are.

        Args:
            level: That of the confidence intervals, which are those of `summary`.

        Returns:
            `parameter`, `estimate`, `standard_error`, `lower`, `upper` and `fixed`, with a row for
            each entry in the order of `covariance`. What does not exist is NaN. A vmapped batch
            has those rows for each fit, and a first column `fit` that numbers them.
        """
        if is_traced(self._status):
            raise TypeError("table() holds names, so it must be called outside jit and vmap.")
        return columns(self, level)

    def summary(self, level: float = 0.95) -> Report:
        """The estimates, AIC, BIC and any caveats. For a vmapped batch, how the fits ended.

        Args:
            level: That of the confidence intervals. They are symmetric on the log or logit scale
                of a constraint, and so stay inside it.

        Returns:
            Text to print, which a notebook shows as a table.
        """
        return summarize_batch(self) if np.ndim(self._status) else summarize(self, level)

    @with_own_settings
    def derived(self, function: Callable[[Any], Any]) -> Derived:
        """A function of the parameters, with its standard error by the delta method.

        Args:
            function: Maps `params` to an array, or to a pytree of arrays.

        Returns:
            Its `value` and `standard_error`. The error is NaN if the function depends on a
            parameter that has none, unless it is a combination that the data do determine.
        """
        if self.covariance is None:
            reason = self._no_errors or "the fit had information=None."
            raise ValueError(f"derived needs standard errors, but {reason}")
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
            root, flat = self._root(), self._verdict.flat
            held = (slopes != 0) & (self._flags == Flag.BOUNDARY)
            loose = jnp.where(jnp.isnan(variances), slopes, 0)
            cancelled = precision(flat.dtype, _CANCELLED_DIGITS) * jnp.abs(loose) @ jnp.abs(flat)
            drifts = jnp.abs(loose @ flat) > cancelled
            unknown = held.any(-1) | drifts.any(-1) | ~self.converged | self._rests_on_few(slopes)
            return jnp.where(unknown, jnp.nan, jnp.linalg.norm(slopes @ root, axis=-1))

        return Derived(at(vector), jax.tree.map(error, jax.jacrev(at)(vector)))

    def __repr__(self) -> str:
        shown = "params", "standard_errors", "log_likelihood", "iterations", "status"
        return f"Fit({', '.join(f'{name}={getattr(self, name)!r}' for name in shown)})"
