"""What the library asks of a kind of measurement, and of its update of a belief."""

import abc
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple, Self, TypeAlias

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._beliefs import Belief, Moments
from sigmajax._linalg import (
    Gaussian,
    as_variances,
    diagonal,
    observed_block,
    rounding_of,
    symmetrize,
    with_value,
    without,
    wrap,
)
from sigmajax._system.covariance import Covariance
from sigmajax._system.evidence import Evidence, Later
from sigmajax._system.series import Datum, Series
from sigmajax._xla import static, tree_class
from sigmajax.rules._base import Rule
from sigmajax.rules._integrand import Integrand

_LARGEST_WEIGHTS = 1e3
"""The factor by which a rule's weights may magnify the rounding of its points."""

Hold: TypeAlias = Callable[[Any], Any]
"""Keeps the weights in `Features` constant, while those are differentiated in the parameters."""


class Features(NamedTuple):
    """Numbers whose derivatives give the expected information of a row.

    It is the sum of their products: of `mean` with itself, and of `spread` with its `dual`.
    """

    mean: Array
    spread: Array
    dual: Array | None = None
    """None if that is `spread` itself."""

    def information(self) -> Array:
        """For features that are such derivatives, along a last axis."""
        mean, spread, dual = jax.tree.map(lambda x: x.reshape(-1, x.shape[-1]), self)
        return mean.T @ mean + symmetrize(spread.T @ (spread if dual is None else dual))


@tree_class
class Update(abc.ABC):
    """The second step of the filter. It holds only arrays, so a pass can keep it."""

    prior: Belief
    signal: Any
    """The prediction of h(x), missing entries included, as they are in the mean noise R."""
    R: Array
    """A matrix, or its diagonal."""
    observed: Array
    h: Any
    """The `Moments` or the `Signal` of h(x), zero where y is missing."""
    state: Belief
    log_likelihood: Array
    """This row's term. It is not finite if anything failed."""

    @abc.abstractmethod
    def features(self, hold: Hold) -> Features:
        """What gives the expected information of this row."""

    @abc.abstractmethod
    def regression(self) -> Moments:
        """The regression of h on the state."""

    @abc.abstractmethod
    def evidence(self, H: Array, definite: bool) -> Evidence:
        """What the smoother needs, for the matrix H of that regression.

        What the regression leaves over may be known to be semi-`definite`.
        """

    @abc.abstractmethod
    def given_later(self, later: Later) -> Any:
        """The surprise of y given all other rows."""

    @abc.abstractmethod
    def spreads(self) -> tuple[Array, Array, Array]:
        """For each entry: the logarithm of its variance given those before it, but for a constant;
        the precision with which it is taken in; and the variance of its signal."""

    def disbelieves(self) -> Array:
        """Whether some entry was taken for an outlier."""
        return jnp.bool(False)


class Outlook(NamedTuple):
    """What the filter expected of a row's measurement."""

    y: Gaussian
    innovation: Array
    variances: Array
    """The diagonal of the Gaussian that the filter itself predicts, which may be the signal's."""
    surprise: Any
    """The standardized innovations or, if there is a `basis`, what `standardized` takes."""
    basis: Any = None
    """What `Measurement.forecast` takes, where y is not Gaussian and needs that further work."""


class Traits(NamedTuple):
    """What can be told of a measurement without its numbers."""

    nonlinearity: str | None = "R is not Gaussian"
    """In words, what keeps Kalman's update from being exact for an affine h."""
    lack_for_em: str | None = None
    """In words, what it lacks for the expectation on which EM and Fisher's identity rest."""
    heavy_tailed: bool = False
    """Whether an update may disbelieve an entry."""
    proposal: str = "bootstrap"
    """The best for particles that do not look ahead."""
    samplers: Sequence[Callable[..., Array] | None] = ()
    """The user's functions that draw y, with None for each that is needed and was not given."""
    needs: str = ""
    """What it asks of y and of its own numbers. With the next two, it explains a failure."""
    on_signal: str = ""
    on_input: str = "Fill it, or mark y as missing"


@tree_class
class Measurement(abc.ABC):
    """The user's h and R. In a row it also has y, which is zero where it is not `observed`."""

    h: Integrand
    R: Covariance
    state_angles: tuple[int, ...] = static()
    m0: Any = None
    y: Any = None
    observed: Any = None

    # What can be told without a row.

    def traits(self) -> Traits:
        """The defaults assume the least."""
        return Traits()

    def prepared(self, m0: Array, interior: bool, **traits: Any) -> Self:
        """The measurement with all that the rows share computed, and with an integrand's traits."""
        h = replace(self.h, interior=interior, **traits)
        return replace(self, h=h, R=self.R.prepared(interior), m0=m0)

    def variances(self, x: Array, u: Any) -> Array:
        """The diagonal of R, unchecked."""
        return as_variances(self.R.written(x, u), self.R.size, check=False)

    def resolution(self, x: Array, u: Any) -> Array:
        """A rough variance, within which a measurement tells each signal."""
        return self.variances(x, u)

    @abc.abstractmethod
    def standardized(self, series: Series, surprises: Any, key: Array) -> Array:
        """(T, d), numbers that are unit Gaussians if the model is right, or NaN."""

    def forecast(self, u: Any, basis: Any, keys: Array) -> tuple[Gaussian, Any]:
        """The moments of a future y, and an object whose `quantile` gives its intervals."""
        raise NotImplementedError

    # At a row's inputs.

    def at(self, u: Any) -> Self:
        """The measurement at these inputs."""
        return replace(self, h=self.h.at(u), R=self.R.in_row(u))

    def signal(self, rule: Rule, x: Belief) -> Gaussian:
        """The moments of h(x)."""
        return self.reported(Gaussian(*rule._moments(self.h, x)[:2]))

    def reported(self, y: Gaussian) -> Gaussian:
        """Moments for the user. A variance that negative weights have taken below zero is NaN."""
        variances = diagonal(y.cov)
        cov = with_value(y.cov, without(y.cov, variances < 0))
        beyond_rounding = variances < -(rounding_of(_LARGEST_WEIGHTS * y.mean) ** 2)
        cov = jnp.where(beyond_rounding[:, None] | beyond_rounding, jnp.nan, cov)
        return Gaussian(wrap(y.mean, self.h.angles), cov)

    @abc.abstractmethod
    def draw(self, x: Array, unit: Array, key: Array) -> Array:
        """A random y, made from either the `unit` Gaussians (d,) or the key."""

    def centre(self, x: Array) -> Array:
        """What y would be without noise."""
        return self.h(x)

    # In a row, with its y.

    def in_row(self, datum: Datum) -> Self:
        """The measurement of this row."""
        observed = ~jnp.isnan(datum.y)
        own = self.at(self._usable_inputs(datum, observed))
        return replace(own, y=jnp.where(observed, datum.y, 0), observed=observed)

    def _usable_inputs(self, datum: Datum, observed: Array) -> Any:
        """The inputs, with NaN replaced if it only reaches entries that are missing."""
        if not any(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(datum.spare)):
            return datum.u
        signal, variances = self.h.function(self.m0, datum.u), self.variances(self.m0, datum.u)
        probe = lax.stop_gradient(self._reads(datum, signal, variances))
        harmless = ~jnp.any(observed & jnp.isnan(probe))
        return jax.tree.map(
            lambda u, s: jnp.where(harmless & jnp.isnan(u), s, u), datum.u, datum.spare
        )

    def _reads(self, datum: Datum, signal: Array, variances: Array) -> Array:
        """For each entry, a number that is NaN if an input that it reads is."""
        return signal + variances

    def residual(self, signal: Array) -> Array:
        """y less a signal, the short way round, and zero where y is missing."""
        return jnp.where(self.observed, wrap(self.y - signal, self.h.angles), 0)

    def gaussian_block(self, x: Array) -> Array:
        """The part of R that a density needs the inverse of, and the identity elsewhere."""
        return observed_block(self.R.at(x), self.observed)

    @abc.abstractmethod
    def update(self, rule: Rule, x: Belief) -> Update:
        """The second step of the filter."""

    @abc.abstractmethod
    def outlook(self, update: Any) -> Outlook:
        """What `filter`, `forecast` and `diagnose` report of an update."""

    @abc.abstractmethod
    def suspects(self, update: Any) -> dict[str, Array]:
        """By the names of the causes of failure, numbers that are not finite if that one holds."""

    @abc.abstractmethod
    def information(self, update: Any, H: Array, signal: Array) -> tuple[Array, Array]:
        """The slope and the negative curvature of log p(y | x), where h is `signal` + H dx."""

    @abc.abstractmethod
    def log_density(self, x: Array) -> tuple[Array, Array]:
        """log p(y | x), and whether R lacks the inverse that this needs."""

    @abc.abstractmethod
    def expected_log_density(self, residual: Gaussian, R: Array) -> Array:
        """The mean of log p(y | x), given the moments of the `residual` of h(x), shaped as R."""
