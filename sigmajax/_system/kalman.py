"""A measurement with Gaussian noise, and Kalman's update."""

import abc
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax._beliefs import Belief, Moments, Noise
from sigmajax._linalg import (
    Factored,
    Gaussian,
    cholesky,
    diagonal,
    expected_log_density,
    observed_block,
    wrap,
)
from sigmajax._system.evidence import Later, Scatter, Together
from sigmajax._system.measurement import Features, Hold, Measurement, Outlook, Traits, Update
from sigmajax._system.series import Series
from sigmajax._xla import tree_class
from sigmajax.rules._base import Rule, guarded


class Estimate(NamedTuple):
    """An estimate of a noise, and the variance that it has from one data set to another."""

    mean: Array
    variance: Array

    def standardized(self) -> Array:
        """NaN where the data say nothing of the noise, or there is none."""
        exists = self.variance > 0
        return jnp.where(exists, self.mean / jnp.sqrt(jnp.where(exists, self.variance, 1)), jnp.nan)


@tree_class
class GaussianUpdate(Update):
    """With the innovation v, which is zero where y is missing, and whose covariance is S."""

    v: Array

    @property
    @abc.abstractmethod
    def y(self) -> Gaussian:
        """The prediction of the measurement, missing entries included."""

    @abc.abstractmethod
    def standardized(self) -> Array:
        """Each entry's innovation given those before it, over its standard deviation."""

    @abc.abstractmethod
    def whitened(self) -> tuple[Array, Array]:
        """Numbers that are linear in v, and whose squares sum to v' S^-1 v. And log N(0 | 0, S)."""

    @abc.abstractmethod
    def is_singular(self) -> Array:
        """Whether S is."""

    @abc.abstractmethod
    def information(self, H: Array, residual: Array) -> tuple[Array, Array]:
        """H' N^-1 residual and H' N^-1 H, where N is R with what the regression leaves over."""


@tree_class
class KalmanUpdate(GaussianUpdate):
    """With the gain K. Missing entries have the identity's rows in S, and zeros in K."""

    signal: Gaussian
    h: Moments
    S: Factored
    K: Array

    @property
    def y(self) -> Gaussian:
        return Gaussian(self.signal.mean, self.signal.cov + self.R)

    @property
    def _unexplained(self) -> Array:
        return self.h.scatter + observed_block(self.R, self.observed)

    def standardized(self) -> Array:
        return self.S.W @ self.v

    def whitened(self) -> tuple[Array, Array]:
        return self.standardized(), self.S.log_density(jnp.zeros_like(self.v), self.observed.sum())

    def is_singular(self) -> Array:
        return self.S.singular()

    def information(self, H: Array, residual: Array) -> tuple[Array, Array]:
        W = Factored.of(self._unexplained).W
        return (W @ H).T @ (W @ residual), (W @ H).T @ (W @ H)

    def features(self, hold: Hold) -> Features:
        """The information is dv' S^-1 dv + tr(S^-1 dS S^-1 dS) / 2."""
        W = hold(self.S.W)
        S = jnp.where(self.observed[:, None] & self.observed, self.y.cov, 0)
        return Features(W @ self.v, (W @ S @ W.T).ravel() * 0.5**0.5)

    def regression(self) -> Moments:
        return self.h

    def evidence(self, H: Array, definite: bool) -> Together:
        scatter = Scatter.of(self._unexplained, self.h.scatter, diagonal(self.h.cov), definite)
        ones = jnp.ones_like(self.v)
        return Together(H, scatter, self.standardized(), ones, self.K, self.S.W, self.v)

    def given_later(self, later: Later) -> Estimate:
        """The noise is told by its own row, and by the error that it leaves in the state."""
        R = jnp.where(self.observed[:, None] & self.observed, self.R, 0)
        own, (shift, fall) = self.S.W @ R, later(-self.K @ R)
        return Estimate(self.standardized() @ own + shift, (own**2).sum(0) + fall)

    def spreads(self) -> tuple[Array, Array, Array]:
        precisions = diagonal(self.S.W) ** 2
        return -jnp.log(precisions), precisions, diagonal(self.h.cov)


@tree_class
class GaussianMeasurement(Measurement):
    """y = h(x) + N(0, R)."""

    def traits(self) -> Traits:
        nonlinearity = "R depends on the state" if self.R.follows_state else None
        return Traits(nonlinearity, proposal="gaussian")

    def update(self, rule: Rule, x: Belief) -> GaussianUpdate:
        return self.by_kalman(rule, x, *self.R.beside(rule, self.h, x))

    def by_kalman(self, rule: Rule, x: Belief, signal: Moments, R: Noise) -> KalmanUpdate:
        """For S = Cov[h(x)] + E[R(x)] and K = Cov[x, h(x)] S^-1, m gains K v and P loses K S K'."""
        h = signal.where(self.observed)
        v = wrap(self.y - h.mean, self.h.angles)
        S, K, state = x.given(h, R, self.observed)
        state = guarded(rule, self.h, state.wrapped(self.state_angles, K @ v), len(K))

        finite = jnp.isfinite((state.mean + state.variances()).sum())
        term = jnp.where(finite, S.log_density(v, self.observed.sum()), jnp.nan)
        given = x, Gaussian(*signal[:2]), R.cov, self.observed, h
        return KalmanUpdate(*given, state, term, v, S, K)

    def outlook(self, update: GaussianUpdate) -> Outlook:
        y = self.reported(update.y)
        innovation = jnp.where(self.observed, update.v, jnp.nan)
        surprise = jnp.where(self.observed, update.standardized(), jnp.nan)
        return Outlook(y, innovation, diagonal(y.cov), surprise)

    def standardized(self, series: Series, surprises: Estimate, key: Array) -> Array:
        return surprises.standardized()

    def suspects(self, update: GaussianUpdate) -> dict[str, Array]:
        return {"S": jnp.where(update.is_singular(), jnp.nan, 0)}

    def information(self, update: GaussianUpdate, H: Array, signal: Array) -> tuple[Array, Array]:
        return update.information(H, self.residual(signal))

    def log_density(self, x: Array) -> tuple[Array, Array]:
        R = Factored.of(self.gaussian_block(x))
        return R.log_density(self.residual(self.h(x)), self.observed.sum()), R.singular()

    def expected_log_density(self, residual: Gaussian, R: Array) -> Array:
        return expected_log_density(residual, R, self.observed)

    def draw(self, x: Array, unit: Array, key: Array) -> Array:
        return self.h(x) + cholesky(self.R.at(x)) @ unit
