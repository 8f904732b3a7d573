"""From a Gaussian signal to the scale of measurements that are not Gaussian."""

from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import ndtri

from sigmajax._linalg import Gaussian, diagonal
from sigmajax._problem.densities import Densities
from sigmajax._problem.problem import Problem
from sigmajax._problem.series import Datum, Series
from sigmajax._xla import compiled
from sigmajax.noise._density import Density, hermite_weights, on_grid

_SEED = 20150424
"""Of the draws that break ties between counts, and that stand in for a `noise.custom`."""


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


def _keys(key: Array, T: int, d: int) -> Array:
    """One for each entry. Those of a row do not depend on the number of rows."""
    return jax.vmap(jax.random.fold_in, (None, 0))(key, jnp.arange(T * d)).reshape(T, d)


@compiled
def quantile_residuals(problem: Problem, params: Any, priors: Any) -> Array:
    """The normal quantile of each y's place in its prediction, given the earlier entries.

    A value that has a chance of its own, such as a count, gets a random place within that.
    """
    system = problem.system(params)

    def residual(model: Density, y: Array, key: Array, mu: Array, S: Array) -> Array:
        for_draws, for_ties = jax.random.split(key)
        below, upto = model.predictive(for_draws, mu, S).tails(y, mu, S)
        place, eps = (
            below + jax.random.uniform(for_ties, dtype=y.dtype) * (upto - below),
            jnp.finfo(y.dtype).eps,
        )
        return ndtri(jnp.clip(place, eps, 1 - eps))

    def at(_: None, datum: Datum, keys: Array, prior: Any) -> tuple[None, Array]:
        row, (mu, S, R) = system.row(datum), prior
        assert row.densities is not None
        z = row.densities.with_variances(R).where_observed(
            residual, row.y, row.observed, keys, mu, S
        )
        return None, jnp.where(row.observed, z, jnp.nan)

    def run(series: Series, priors: Any, key: Array) -> Array:
        return series.scan(at, None, _keys(key, *series.ys.shape), priors)[1]

    return problem.series.each(run, priors, problem.series.keys(jax.random.key(_SEED)))


class Prediction(NamedTuple):
    """The distribution of y in some rows: for each entry, its model and its signal's moments."""

    models: list[Density]
    mu: Array
    S: Array


@compiled
def prediction(
    problem: Problem, params: Any, inputs: Any, signal: Gaussian, R: Array
) -> tuple[Prediction, Gaussian]:
    """For rows with these inputs and signals, with the moments of y."""
    system = problem.system(params)

    def at(u: Any, signal: Gaussian, R: Array, keys: Array) -> tuple[Prediction, Gaussian]:
        densities, mu, S = system.densities(u).with_variances(R), signal.mean, diagonal(signal.cov)  # type: ignore[union-attr]
        shared, models = len(densities.models) == 1, []
        for j in range(system.d):
            model = densities.models[0 if shared else j]
            model = replace(model, **{k: v[j * shared] for k, v in model.numbers().items()})
            models.append(model.predictive(keys[j], mu[j], S[j]))
        each_its_own = tuple(jax.tree.map(lambda x: x[None], model) for model in models)
        return Prediction(models, mu, S), data_moments(Densities(each_its_own, system.d), signal)

    keys = _keys(jax.random.key(_SEED), *signal.mean.shape[-2:])
    rows: Any = partial(jax.vmap(at), keys=keys)
    return (jax.vmap(rows) if signal.mean.ndim == 3 else rows)(inputs, signal, R)


@compiled
def quantiles(predicted: Prediction, probabilities: Array) -> Array:
    """Of shape (probabilities, rows, d)."""

    def at(probability: Array, row: Prediction) -> Array:
        return jnp.stack(
            [m.quantile(probability, row.mu[j], row.S[j]) for j, m in enumerate(row.models)]
        )

    return jax.vmap(jax.vmap(at, (None, 0)), (0, None))(probabilities, predicted)
