"""The two steps of the Gaussian filter."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, checked, wrap
from sigmajax._problem.covariance import Covariance
from sigmajax._problem.system import Row
from sigmajax._xla import choose
from sigmajax.inference._conditioning import (
    Factored,
    conditional_cov,
    observed_block,
    observed_moments,
)
from sigmajax.rules._base import Integrand, Rule


class Step(NamedTuple):
    """All that the filter computes at one row."""

    predicted: Gaussian
    measurement: Gaussian
    """The prediction of y, with mean mu and covariance S, missing entries included."""
    v: Array
    """The innovation, zero where y is missing."""
    S: Factored
    """Its covariance, the identity where y is missing."""
    K: Array
    state: Gaussian
    log_likelihood: Array
    """This row's term. It is not finite if anything failed."""


def predict(rule: Rule, f: Integrand, Q: Covariance, state: Gaussian) -> Gaussian:
    """m = E[f(x)] and P = Cov[f(x)] + E[Q(x)]."""
    x = rule._moments(f, state)
    m, P = x.mean, x.cov + Q.mean(rule, state)
    return Gaussian(wrap(m, f.angles), _guarded(rule, P))


def update(rule: Rule, row: Row, predicted: Gaussian) -> Step:
    """With S = Cov[h(x)] + E[R(x)] and K = Cov[x, h(x)] S^-1, m gains K v and P loses K S K'."""
    m, P = predicted
    full, noise = rule._moments(row.h, predicted), row.R.mean(rule, predicted)
    y, R = observed_moments(full, row.observed), observed_block(noise, row.observed)

    v = wrap(row.y - y.mean, row.h.angles)
    S = Factored.of(y.cov + R)
    K = S.divide(y.cross)
    m = wrap(m + K @ v, row.f.angles)
    P = _guarded(rule, conditional_cov(P, K, y, R))

    finite = jnp.isfinite(m.sum() + P.sum())
    log_likelihood = jnp.where(finite, S.log_density(v, row.observed.sum()), jnp.nan)
    measurement = Gaussian(full.mean, full.cov + noise)
    return Step(predicted, measurement, v, S, K, Gaussian(m, P), log_likelihood)


def filter_step(rule: Rule, row: Row, state: Gaussian) -> Step:
    """Predict, then update."""
    predicted = predict(rule, row.f, row.Q, state)
    return update(rule, row, choose(row.active, predicted, state))


def _guarded(rule: Rule, cov: Array) -> Array:
    """NaN for an indefinite covariance. With positive weights only rounding could make one."""
    return checked(cov) if rule._has_negative_weights(len(cov)) else cov
