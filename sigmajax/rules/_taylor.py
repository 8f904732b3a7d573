"""First-order linearisation."""

from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, cholesky, symmetrize
from sigmajax.rules._base import Integrand, Moments, Rule


@dataclass(frozen=True)
class Taylor(Rule):
    """The moments of the tangent at the mean."""

    def __repr__(self) -> str:
        return "taylor()"

    def _mean(self, g: Integrand, x: Gaussian) -> Array:
        return g(x.mean)

    def _moments(self, g: Integrand, x: Gaussian) -> Moments:
        leading, closure = g.trace(x.mean)
        k, function = leading.k, partial(leading, closure)
        jacobian = jax.jacrev if leading.traced.reversible() else jax.jacfwd
        J = jacobian(function)(x.mean[:k])
        L, cross = cholesky(x.cov, k), x.cov[:, :k] @ J.T
        cov = symmetrize(J @ cross[:k])
        return Moments(function(x.mean[:k]), cov, cross, L, J @ L[:k], jnp.zeros_like(cov))


def taylor() -> Rule:
    """Linearise at the mean, which gives the extended Kalman filter and smoother.

    >>> sj.rules.taylor()
    taylor()
    """
    return Taylor()
