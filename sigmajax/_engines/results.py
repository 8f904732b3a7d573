"""What the passes of an engine give."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax.numpy as jnp
from jax import Array

from sigmajax._engines.links import Link
from sigmajax._linalg import Gaussian
from sigmajax._system.kalman import Estimate
from sigmajax._system.measurement import Outlook
from sigmajax._system.system import Row, Step

Keep: TypeAlias = Callable[[Row, Step], Any]
"""Says what to keep of each row."""


def keep_nothing(row: Row, step: Step) -> None:
    """For a pass of which only the log-likelihood is wanted."""


def minus_infinity_if_failed(value: Array) -> Array:
    """The value of a log-likelihood that may not be finite."""
    return jnp.where(jnp.isfinite(value), value, -jnp.inf)


def first(flags: Array) -> Array:
    """The index of the first true flag, or -1."""
    return jnp.where(flags.any(), flags.argmax(), -1).astype(jnp.int32)


class Sweep(NamedTuple):
    """What one pass of the filter gives."""

    log_likelihood: Array
    kept: Any
    inaccurate: Any = False
    """Whether the engine can tell that its value is not yet the likelihood."""


class Rows(NamedTuple):
    """What `filter`, `forecast` and `diagnose` need of each row, so that they compile once."""

    state: Gaussian
    predicted: Gaussian
    outlook: Outlook
    failed: Array


class Pairs(NamedTuple):
    """The joint distribution of x_{k-1} and x_k given all the data, for every row k."""

    earlier: Gaussian
    later: Gaussian
    cross: Array
    """Cov[x_k, x_{k-1}]."""
    filtered: Gaussian
    """The filter's x_{k-1} and its prediction of x_k, under which it averaged Q and R."""
    predicted: Gaussian


class Roots(NamedTuple):
    """For each smoothed state, and without derivatives."""

    Z: Array
    """(T, n, any), a root of its covariance."""
    terms: Array
    """(T, n), its standard deviations if nothing had cancelled. They set the rounding error."""
    filtered: Array
    """(T, n), its standard deviations in the filter, which set that of sigma points."""


class Smoothing(NamedTuple):
    """All that the two passes give. If a row `failed`, the pairs are NaN."""

    pairs: Pairs
    log_likelihood: Array
    failed: Array
    links: Link
    roots: Roots
    kept: Any
    """What the caller asked to keep of the filter's rows."""
    from_start: Array | None = None
    """(T, n, q), a root of what a diffuse start adds to the covariance of the whole path."""


class Disturbances(NamedTuple):
    """Each row's two noises, given all the data."""

    log_likelihood: Array
    measurement: Any
    """The surprises that `Measurement.standardized` takes."""
    process: Estimate
