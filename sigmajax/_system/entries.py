"""The update by measurements that are not Gaussian, which takes in one entry at a time."""

from functools import partial
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Belief, Moments, Signal
from sigmajax._linalg import root_or_zero, symmetrize
from sigmajax._system import turns
from sigmajax._system.densities import Densities
from sigmajax._system.evidence import InTurn, Later, Told
from sigmajax._system.measurement import Features, Hold, Update
from sigmajax._system.turns import Entries
from sigmajax._xla import branch, tree_class
from sigmajax.noise._density import Density
from sigmajax.noise._quadrature import Tilted


class Priors(NamedTuple):
    """For each entry (d,), its signal's mean and variance, and its own variance if Gaussian."""

    mu: Array
    S: Array
    R: Array


class Posterior(NamedTuple):
    """The signal given all the entries: its means, variances and covariance (n, d) with x."""

    mean: Array
    variances: Array
    cross: Array


@tree_class
class EntryUpdate(Update):
    """For each entry, its signal's prior given the entries before it, and the product."""

    signal: Signal
    h: Signal
    mu: Array
    S: Array
    tilted: Tilted
    posterior: Posterior

    @property
    def priors(self) -> Priors:
        """Each entry's prior, before it was taken in."""
        return Priors(self.mu, self.S, self.R)

    def features(self, hold: Hold) -> Features:
        return self.features_of(self.mu, self.tilted.log_mass, hold)

    def features_of(self, mu: Array, log_mass: Array, hold: Hold) -> Features:
        """Numbers whose derivatives' squares estimate the information of this row.

        For the signal's mean that is the curvature. For all else it is the square of the score,
        scaled down for a residual so large that this would shorten the optimiser's steps.
        """
        _, slope, curvature, _ = hold(self.tilted)
        weight = jnp.where(curvature == 0, slope**2, jnp.abs(curvature))
        surprise = jnp.where(weight > 0, slope**2 / jnp.where(weight > 0, weight, 1), 0)
        rest = (log_mass - slope * mu) * lax.rsqrt(jnp.maximum(surprise / 2 - 3, 1))
        return Features(root_or_zero(weight) * mu, rest)

    def as_gaussian(self, signal: Array) -> tuple[Array, Array]:
        """The Gaussian likelihood that would have given each entry's update.

        Returns the slope of its logarithm at this signal, and its precision, which may be negative.
        """
        _, slope, curvature, variance = self.tilted
        precision = -curvature * jnp.where(variance > 0, self.S / variance, 1)
        return slope + precision * (self.mu + self.S * slope - signal), precision

    @property
    def kept(self) -> Array:
        """The share of its variance that each entry leaves its signal."""
        return jnp.where(self.S > 0, self.tilted.variance / jnp.where(self.S > 0, self.S, 1), 1)

    def regression(self) -> Moments:
        return self.h.regression()

    def evidence(self, H: Array, definite: bool) -> InTurn:
        _, slope, curvature, _ = self.tilted
        told = Told(0 * slope, self.mu - self.h.mean, slope, -curvature * self.S, self.kept)
        return InTurn.of(self.prior, self.h, H, definite, self.tilted, told)

    def given_later(self, later: Later) -> Priors:
        """Smooth the signal, and take each entry's own evidence out again."""
        shift, fall = later(self.posterior.cross)
        mean, variance = self.posterior.mean + shift, self.posterior.variances - fall
        slope, own_precision = self.as_gaussian(mean)
        variance = jnp.maximum(variance, 0) / (1 - own_precision * variance)
        return Priors(mean - variance * slope, variance, self.R)

    def spreads(self) -> tuple[Array, Array, Array]:
        return -jnp.log(self.kept), jnp.abs(self.tilted.curvature), self.h.variances()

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
    densities: Densities, measured: Any, x: Belief, h: Signal
) -> tuple[Belief, Entries, Posterior]:
    """The new state, and `EntryUpdate`'s fields. `measured` leads `tilt_entry`'s arguments."""

    def absorb(joint: Belief, model: Density, entry: Any, *measured: Any) -> tuple[Belief, Entries]:
        return turns.take_in(joint, entry, partial(tilt_entry, model, *measured))

    joint, entries = densities.scan(absorb, *turns.start(x, h), *measured)
    B, r = h.loadings, h.loadings.shape[1]
    with_all = symmetrize(joint.cov)[:, :r] @ B.T
    posterior = Posterior(h.mean + B @ joint.mean[:r], (with_all[:r] * B.T).sum(0), with_all[r:])
    return x.without_signal(joint, h.factors), entries, posterior
