"""The update by measurements that are not Gaussian, which takes in one entry at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Belief, Moments
from sigmajax._linalg import Gaussian, diagonal, symmetrize
from sigmajax._system.densities import Densities
from sigmajax._system.measurement import Evidence, Later, Update
from sigmajax._xla import branch, tree_class
from sigmajax.noise._density import Density
from sigmajax.noise._quadrature import Tilted


class Priors(NamedTuple):
    """For each entry (d,), its signal's mean and variance, and its own variance if Gaussian."""

    mu: Array
    S: Array
    R: Array


@tree_class
class EntryUpdate(Update):
    """For each entry, its signal's prior given the entries before it, and the product."""

    mu: Array
    S: Array
    tilted: Tilted
    posterior: Gaussian
    """The signal given all the entries."""

    @property
    def priors(self) -> Priors:
        """Each entry's prior, before it was taken in."""
        return Priors(self.mu, self.S, diagonal(self.R))

    def features(self) -> Array:
        return self.features_of(self.mu, self.tilted.log_mass)

    def features_of(self, mu: Array, log_mass: Array) -> Array:
        """Numbers (2d,) whose derivatives' squares estimate the information of this row.

        For the signal's mean that is the curvature. For all else it is the square of the score,
        scaled down for a residual so large that this would shorten the optimiser's steps.
        """
        _, slope, curvature, _ = lax.stop_gradient(self.tilted)
        weight = jnp.where(curvature == 0, slope**2, jnp.abs(curvature))
        surprise = jnp.where(weight > 0, slope**2 / weight, 0)
        rest = (log_mass - slope * mu) * lax.rsqrt(jnp.maximum(surprise / 2 - 3, 1))
        return jnp.concatenate([jnp.sqrt(weight) * mu, rest])

    def as_gaussian(self, signal: Array) -> tuple[Array, Array]:
        """The Gaussian likelihood that would have given each entry's update.

        Returns the slope of its logarithm at this signal, and its precision, which may be negative.
        """
        _, slope, curvature, variance = self.tilted
        precision = -curvature * jnp.where(variance > 0, self.S / variance, 1)
        return slope + precision * (self.mu + self.S * slope - signal), precision

    def evidence(self) -> Evidence:
        """Row j of W gives entry j's innovation, from those of all the signals. Finding it needs
        no inverse of their covariance, which may be singular.
        """

        def add(precision: Array, entry: Any) -> tuple[Array, Array]:
            axis, column, weight = entry
            a = axis - precision @ column
            return precision + jnp.outer(a, a) * weight, a

        (_, slope, curvature, variance), S = self.tilted, self.h.cov
        rows = np.eye(len(S), dtype=S.dtype), S, -curvature
        precision, W = lax.scan(add, 0 * self.posterior.cov, rows)
        kept = jnp.where(self.S > 0, variance / jnp.where(self.S > 0, self.S, 1), 1)
        each = self.mu - self.h.mean, slope, -curvature * self.S, kept
        return Evidence(self.h.scatter, self.h.cross @ precision, W, slope, -curvature, *each)

    def given_later(self, evidence: Evidence, later: Later) -> Priors:
        """Smooth the signal, and take each entry's own evidence out again."""
        shift, fall = later(self.h.cross - evidence.K @ self.h.cov)
        mean, variance = self.posterior.mean + shift, diagonal(self.posterior.cov - fall)
        slope, own_precision = self.as_gaussian(mean)
        variance = jnp.maximum(variance, 0) / (1 - own_precision * variance)
        return Priors(mean - variance * slope, variance, diagonal(self.R))

    def disbelieves(self) -> Array:
        return (self.tilted.curvature > 0).any()


def tilt_entry(
    model: Density, y: Array, observed: Array, angle: Any, mu: Array, S: Array
) -> Tilted:
    """One entry's product: the prior itself if y is missing, and NaN if y cannot occur."""

    def take_in() -> Tilted:
        near = y if angle is None else y - angle * jnp.round((y - mu) / (2 * np.pi))
        valid = model.is_valid() & model.accepts(y)
        return Tilted(*(jnp.where(valid, x, jnp.nan) for x in model.tilt(near, mu, S)))

    return branch(observed, take_in, lambda: Tilted(*[jnp.zeros_like(S)] * 3, S))  # type: ignore[call-arg]


def take_in(
    densities: Densities, measured: Any, x: Belief, h: Moments
) -> tuple[Belief, tuple[Any, ...]]:
    """The new state, and `EntryUpdate`'s fields. `measured` leads `tilt_entry`'s arguments."""
    n, d = h.cross.shape

    def absorb(
        joint: Belief, model: Density, own: Array, y: Array, observed: Array, angle: Any
    ) -> tuple[Belief, Any]:
        mu, S = (jnp.where(own, part, 0).sum() for part in (joint.mean, joint.column(own)))
        tilted = tilt_entry(model, y, observed, angle, mu, S)
        return joint.tilted(own, *tilted[1:]), (mu, S, tilted)

    joint, entries = densities.scan(
        absorb, x.with_signal(h), np.eye(d, d + n, dtype=bool), *measured
    )
    signal = Gaussian(joint.mean[:d], symmetrize(joint.cov[:d, :d]))
    return x.without_signal(joint, h), (*entries, signal)
