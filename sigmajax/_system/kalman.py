"""A measurement with Gaussian noise, and Kalman's update."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from sigmajax._beliefs import Belief
from sigmajax._linalg import (
    Factored,
    Gaussian,
    cholesky,
    diagonal,
    expected_log_density,
    observed_block,
    wrap,
)
from sigmajax._system.measurement import Evidence, Later, Measurement, Outlook, Traits, Update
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
class KalmanUpdate(Update):
    """With the innovation v, its covariance S and the gain K. Missing entries have 0, 1 and 0."""

    v: Array
    S: Factored
    K: Array

    @property
    def y(self) -> Gaussian:
        """The prediction of the measurement, missing entries included."""
        return Gaussian(self.signal.mean, self.signal.cov + self.R)

    def features(self) -> Array:
        """The information is dv' S^-1 dv + tr(S^-1 dS S^-1 dS) / 2."""
        W = lax.stop_gradient(self.S.W)
        S = jnp.where(self.observed[:, None] & self.observed, self.y.cov, 0)
        return jnp.concatenate([W @ self.v, (W @ S @ W.T).ravel() * 0.5**0.5])

    def evidence(self) -> Evidence:
        R, W = self.h.scatter + observed_block(self.R, self.observed), self.S.W
        ones = jnp.ones_like(self.v)
        return Evidence(R, self.K, W, W @ self.v, ones, self.v, 0 * ones, ones, None)

    def given_later(self, evidence: Evidence, later: Later) -> Estimate:
        """The noise is told by its own row, and by the error that it leaves in the state."""
        R = jnp.where(self.observed[:, None] & self.observed, self.R, 0)
        own, (mean, cov) = self.S.W @ R, later(-self.K @ R)
        return Estimate(evidence.pull @ own + mean, (own**2).sum(0) + diagonal(cov))


@tree_class
class GaussianMeasurement(Measurement):
    """y = h(x) + N(0, R)."""

    def traits(self) -> Traits:
        nonlinearity = "R depends on the state" if self.R.follows_state else None
        return Traits(nonlinearity, proposal="gaussian")

    def update(self, rule: Rule, x: Belief) -> KalmanUpdate:
        """For S = Cov[h(x)] + E[R(x)] and K = Cov[x, h(x)] S^-1, m gains K v and P loses K S K'."""
        signal, R = self.R.beside(rule, self.h, x)
        h = signal.where(self.observed)

        v = wrap(self.y - h.mean, self.h.angles)
        S, K, state = x.given(h, R, self.observed)
        state = guarded(rule, self.h, state.wrapped(self.state_angles, K @ v), len(K))

        finite = jnp.isfinite((state.mean + state.variances()).sum())
        term = jnp.where(finite, S.log_density(v, self.observed.sum()), jnp.nan)
        given = x, Gaussian(*signal[:2]), R.cov, self.observed, h
        return KalmanUpdate(*given, state, term, v, S, K)

    def outlook(self, update: KalmanUpdate) -> Outlook:
        y, v = self.reported(update.y), update.v
        innovation = jnp.where(self.observed, v, jnp.nan)
        surprise = jnp.where(self.observed, update.S.W @ v, jnp.nan)
        return Outlook(y, innovation, diagonal(y.cov), surprise)

    def standardized(self, series: Series, surprises: Estimate, key: Array) -> Array:
        return surprises.standardized()

    def suspects(self, update: KalmanUpdate) -> dict[str, Array]:
        return {"S": jnp.where(update.S.singular(), jnp.nan, 0)}

    def information(self, update: KalmanUpdate, H: Array, signal: Array) -> tuple[Array, Array]:
        W = Factored.of(update.evidence().R).W
        return (W @ H).T @ (W @ self.residual(signal)), (W @ H).T @ (W @ H)

    def log_density(self, x: Array) -> tuple[Array, Array]:
        R = Factored.of(self.gaussian_block(x))
        return R.log_density(self.residual(self.h(x)), self.observed.sum()), R.singular()

    def expected_log_density(self, residual: Gaussian, R: Array) -> Array:
        return expected_log_density(residual, R, self.observed)

    def draw(self, x: Array, unit: Array, key: Array) -> Array:
        return self.h(x) + cholesky(self.R.at(x)) @ unit
