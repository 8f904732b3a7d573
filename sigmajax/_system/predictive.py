"""From a Gaussian signal to the scale of measurements that are not Gaussian."""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from sigmajax._linalg import Gaussian, diagonal
from sigmajax._system.densities import Densities
from sigmajax.noise._density import Density, hermite_weights, on_grid


def data_moments(densities: Densities, signal: Gaussian) -> Gaussian:
    """The mean and covariance of y.

    The entries covary through their means given the signal. In Hermite's polynomials that is a
    power series in the signals' correlations.
    """
    mu, S = signal.mean, diagonal(signal.cov)
    mean, variance = densities.map(lambda model, *prior: model.moments(*prior), mu, S)
    if len(mu) == 1:
        return Gaussian(mean, variance[:, None])

    def expand(model: Density, mu: Array, S: Array) -> Array:
        return on_grid(lambda s: model.given(s)[0], mu, S, hermite_weights(16))

    scale, terms = lax.rsqrt(jnp.where(S > 0, S, 1)), densities.map(expand, mu, S)
    correlation, cov = scale[:, None] * signal.cov * scale, jnp.zeros_like(signal.cov)
    for term in terms.T[::-1]:
        cov = (cov + jnp.outer(term, term)) * correlation
    return Gaussian(mean, jnp.where(np.eye(len(mu), dtype=bool), variance, cov))


def entry_keys(key: Array, T: int, d: int) -> Array:
    """A key for each entry of T rows. Those of a row do not depend on the number of rows."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(T * d)).reshape(T, d)


def quantile_residual(model: Density, y: Array, key: Array, mu: Array, S: Array) -> Array:
    """The normal quantile of y's place in its prediction.

    A value that has a chance of its own, such as a count, gets a random place within that.
    """
    for_draws, for_ties = jax.random.split(key)
    below, upto = model.predictive(for_draws, mu, S).tails(y, mu, S)
    place = below + jax.random.uniform(for_ties, dtype=y.dtype) * (upto - below)
    eps = jnp.finfo(y.dtype).eps
    return ndtri(jnp.clip(place, eps, 1 - eps))


class Predictive(NamedTuple):
    """The distribution of a row's y: for each entry, its model and its signal's moments."""

    models: list[Density]
    mu: Array
    S: Array

    @classmethod
    def of(cls, densities: Densities, signal: Gaussian, keys: Array) -> "Predictive":
        """From the prediction of the signal."""
        mu, S, shared, models = signal.mean, diagonal(signal.cov), len(densities.models) == 1, []
        for j in range(densities.d):
            model = densities.models[0 if shared else j]
            model = replace(model, **{k: v[j * shared] for k, v in model.numbers().items()})
            models.append(model.predictive(keys[j], mu[j], S[j]))
        return cls(models, mu, S)

    @property
    def densities(self) -> Densities:
        """Its models, for a walk over the entries."""
        each_its_own = tuple(jax.tree.map(lambda x: x[None], model) for model in self.models)
        return Densities(each_its_own, len(self.models))

    def moments(self, signal: Gaussian) -> Gaussian:
        """The mean and covariance of y."""
        return data_moments(self.densities, signal)

    def tails(self, y: Array) -> Array:
        """(d, 2), for each entry the chance of a value below y, and of one up to y."""
        return self.densities.map(lambda m, *given: m.tails(*given), y, *self[1:])

    def quantile(self, probability: Array) -> Array:
        """Each entry's quantile."""
        return self.densities.map(lambda m, *prior: m.quantile(probability, *prior), *self[1:])
