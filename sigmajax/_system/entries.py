"""The update by measurements that are not Gaussian, which takes in one entry at a time."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian, diagonal, symmetrize, with_value
from sigmajax._system.conditioning import Factored, conditional_cov
from sigmajax._system.densities import Densities
from sigmajax._system.measurement import Evidence, Update
from sigmajax._xla import branch, tree_class
from sigmajax.noise._density import Density
from sigmajax.noise._quadrature import Tilted
from sigmajax.rules._base import Moments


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
        """With S the signal's prior covariance, its mean has gained S pull, and S has lost
        S precision S. Summing these over the entries needs no inverse of S, which may be singular.
        """

        def add(sums: tuple[Array, Array], entry: Any) -> tuple[Any, None]:
            (pull, precision), (axis, column, tilted) = sums, entry
            a = axis - precision @ column
            return (pull + a * tilted.slope, precision - jnp.outer(a, a) * tilted.curvature), None

        S, left = self.h.cov, self.tilted.variance / jnp.where(self.S > 0, self.S, 1)
        nothing = jnp.zeros_like(self.tilted.slope), 0 * self.posterior.cov
        pull, precision = lax.scan(add, nothing, (np.eye(len(S), dtype=S.dtype), S, self.tilted))[0]
        K = self.h.cross @ precision
        return Evidence(self.h.scatter, K, pull, precision, jnp.where(self.S > 0, left, 1))

    def given_later(self, evidence: Evidence, r: Array, N: Array) -> Priors:
        """Smooth the signal, and take each entry's own evidence out again."""
        with_state = self.h.cross.T - self.h.cov @ evidence.K.T
        mean = self.posterior.mean + with_state @ r
        variance = diagonal(self.posterior.cov - with_state @ N @ with_state.T)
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


def joint_of(x: Gaussian, mean: Array, cov: Array, cross: Array) -> Gaussian:
    """The Gaussian of the state and the signal together."""
    return Gaussian(jnp.concatenate([x.mean, mean]), jnp.block([[x.cov, cross], [cross.T, cov]]))


def take_in(
    densities: Densities, measured: Any, x: Gaussian, h: Moments
) -> tuple[Gaussian, tuple[Any, ...]]:
    """The new state, and the fields of `EntryUpdate`. `measured` holds `tilt_entry`'s first three.

    With C the covariance of the joint Gaussian with an entry's signal, its mean gains C slope and
    its covariance C C' curvature. As in Kalman's update those give the derivatives, and the values
    come from a form that does not cancel when the measurement is far more precise than the prior.
    """
    n, d = h.cross.shape

    def absorb(
        joint: Gaussian, model: Density, own: Array, y: Array, observed: Array, angle: Any
    ) -> tuple[Gaussian, Any]:
        C = jnp.where(own, joint.cov, 0).sum(1)
        mu, S = (jnp.where(own, part, 0).sum() for part in (joint.mean, C))
        tilted = tilt_entry(model, y, observed, angle, mu, S)
        a = lax.stop_gradient(jnp.where(S > 0, C / S, 0))
        accurate = (joint.cov - jnp.outer(a, C)) + jnp.outer(a, a) * tilted.variance
        cov = with_value(joint.cov + jnp.outer(C, C) * tilted.curvature, accurate)
        return Gaussian(joint.mean + C * tilted.slope, cov), (mu, S, tilted)

    picks = np.eye(d, n + d, n, dtype=bool)
    (mean, cov), entries = densities.scan(absorb, joint_of(x, *h[:3]), picks, *measured)

    signal, S = Gaussian(mean[n:], symmetrize(cov[n:, n:])), Factored.of(h.cov)
    K = S.divide(h.cross)
    accurate = conditional_cov(x.cov, S, K, h, jnp.zeros_like(h.cov)) + K @ signal.cov @ K.T
    return Gaussian(mean[:n], with_value(cov[:n, :n], symmetrize(accurate))), (*entries, signal)
