"""A measurement whose entries are independent given the signal, each with a density of its own."""

from collections.abc import Callable
from dataclasses import field, replace
from functools import partial
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._beliefs import Belief, Signal
from sigmajax._linalg import Gaussian, diagonal, observed_block, root_or_zero
from sigmajax._system.densities import Densities
from sigmajax._system.entries import EntryUpdate, Priors, take_in
from sigmajax._system.exposure import allowing_zero_exposure
from sigmajax._system.measurement import Measurement, Outlook, Traits
from sigmajax._system.predictive import Predictive, data_moments, entry_keys, quantile_residual
from sigmajax._system.series import Datum, Series
from sigmajax._xla import tree_class
from sigmajax.noise._counts import LOG_OF_ZERO
from sigmajax.noise._density import Density
from sigmajax.rules._base import Rule, guarded
from sigmajax.rules._integrand import FEW

_LOG_OF_STATE = (
    "If h takes the logarithm of a state that can come near zero, return the mean itself and give "
    'the counts link="identity"'
)
_NO_MEAN = 'a finite mean of the log density, which link="identity" lacks below zero'


@tree_class
class EntryWise(Measurement):
    """R is a vector of the variances of the entries that are Gaussian, and zeros for the rest."""

    models: tuple[Density | None, ...] = field(kw_only=True)
    """One for all the entries, or one each with None for a Gaussian."""

    def traits(self) -> Traits:
        models = [model for model in self.models if model]
        return Traits(
            lack_for_em=None if all(model.allows_any_signal for model in models) else _NO_MEAN,
            heavy_tailed=any(model.heavy_tailed for model in models),
            samplers=[model.sample for model in models if hasattr(model, "sample")],
            needs="; ".join(dict.fromkeys(model.needs for model in models)),
            on_signal=_LOG_OF_STATE * any(model.has_log_link for model in models),
            on_input=next((m.on_input for m in models if m.on_input), Traits().on_input),
        )

    def prepared(self, m0: Array, interior: bool, **traits: Any) -> Self:
        function = allowing_zero_exposure(self.h.function, self.models, m0)
        return super().prepared(m0, interior, function=function, **traits)

    def resolution(self, x: Array, u: Any) -> Array:
        return jnp.ones(self.R.size, x.dtype)

    def standardized(self, series: Series, surprises: Priors, key: Array) -> Array:
        def at(_: None, datum: Datum, keys: Array, priors: Priors) -> tuple[None, Array]:
            row = self.in_row(datum)
            return None, row._where_observed(priors.R, quantile_residual, keys, *priors[:2])

        z = series.scan(at, None, entry_keys(key, *series.ys.shape), surprises)[1]
        return jnp.where(jnp.isnan(series.ys), jnp.nan, z)

    def forecast(self, u: Any, basis: Any, keys: Array) -> tuple[Gaussian, Predictive]:
        signal, variances = basis
        predictive = Predictive.of(Densities.of(self._models_at(u), variances), signal, keys)
        return predictive.moments(signal), predictive

    def _models_at(self, u: Any) -> tuple[Density | None, ...]:
        return tuple(model and model.at(u) for model in self.models)

    def at(self, u: Any) -> Self:
        return replace(super().at(u), models=self._models_at(u))

    def signal(self, rule: Rule, x: Belief) -> Gaussian:
        mean, cov = super().signal(rule, x)
        return Gaussian(jnp.where(mean <= LOG_OF_ZERO, -np.inf, mean), cov)

    def _densities(self, R: Array) -> Densities:
        return Densities.of(self.models, R)

    def draw(self, x: Array, unit: Array, key: Array) -> Array:
        def one(model: Density, key: Array, s: Array) -> Array:
            return jnp.where(model.is_valid() & ~jnp.isnan(s), model.draw(key, s), jnp.nan)

        return self._densities(self.R.at(x)).map(one, jax.random.split(key, len(unit)), self.h(x))

    def centre(self, x: Array) -> Array:
        return self._densities(self.R.at(x)).map(lambda model, s: model.centre(s), self.h(x))

    def _reads(self, datum: Datum, signal: Array, variances: Array) -> Array:
        densities = Densities.of(self._models_at(datum.u), variances)
        return signal + variances + densities.map(lambda m, y, s: m.reads(y, s), datum.y, signal)

    def _where_observed(
        self, variances: Array, function: Callable[..., Array], *more: Any
    ) -> Array:
        densities = Densities.of(self.models, variances)
        return densities.where_observed(function, self.y, self.observed, *more)

    def gaussian_block(self, x: Array) -> Array:
        return observed_block(self.R.at(x), self.observed & np.array([not m for m in self.models]))

    @property
    def measured(self) -> tuple[Array, Array, Any]:
        """The leading arguments of `tilt_entry`, for every entry. An angle's is a full turn."""
        turns = 2 * np.pi * np.isin(np.arange(len(self.y)), self.h.angles).astype(self.y.dtype)
        return self.y, self.observed, turns if self.h.angles else None

    def update(self, rule: Rule, x: Belief) -> EntryUpdate:
        if self.R.size > FEW and (signal := rule._signal(self.h, x)):
            R = self.R.mean(rule, x)
        else:
            moments, (R, _) = self.R.beside(rule, self.h, x)
            signal = Signal.of(moments)
        h = signal.where(self.observed)
        state, entries, posterior = h.through(
            partial(take_in, self._densities(R), self.measured, x)
        )
        state = guarded(rule, self.h, state.wrapped(self.state_angles), len(x.mean))
        finite = jnp.isfinite((state.mean + state.variances()).sum())
        term = jnp.where(finite, entries.tilted.log_mass.sum(), jnp.nan)
        return EntryUpdate(x, signal, R, self.observed, h, state, term, *entries, posterior)

    def outlook(self, update: EntryUpdate) -> Outlook:
        signal, priors = update.signal.plain(), update.priors
        mean, cov = data_moments(self._densities(update.R), signal)
        y = self.reported(Gaussian(mean, cov))
        innovation = jnp.where(self.observed, self.residual(mean), jnp.nan)
        return Outlook(y, innovation, diagonal(signal.cov), priors, (signal, priors.R))

    def suspects(self, update: EntryUpdate) -> dict[str, Array]:
        impossible = self._where_observed(update.priors.R, lambda _, y: y)
        return {"impossible": impossible, "density": update.tilted.log_mass}

    def information(self, update: EntryUpdate, H: Array, signal: Array) -> tuple[Array, Array]:
        """Each entry acts as the Gaussian measurement that would have given the same update."""
        mu, S, slope = update.mu, update.S, update.tilted.slope
        weight = jnp.maximum(update.as_gaussian(signal)[1], 0)
        B, scatter = update.h.leftover()
        weight /= (blur := 1 + weight * (B @ scatter * B).sum(1))
        return H.T @ (slope / blur + weight * (mu + S * slope - signal)), H.T * weight @ H

    def log_density(self, x: Array) -> tuple[Array, Array]:
        signal = self.y - self.residual(self.h(x)) if self.h.angles else self.h(x)
        terms = self._where_observed(self.R.at(x), lambda m, *s: m.log_density(*s), signal)
        return terms.sum(), jnp.bool(False)

    def expected_log_density(self, residual: Gaussian, R: Array) -> Array:
        """By Gauss-Hermite in each signal."""
        nodes, weights = (x.astype(R.dtype) for x in np.polynomial.hermite_e.hermegauss(32))

        def expected(model: Density, y: Array, mu: Array, S: Array) -> Array:
            signals = mu + root_or_zero(S) * nodes
            return jax.vmap(partial(model.log_density, y))(signals) @ (weights / weights.sum())

        return self._where_observed(R, expected, self.y - residual.mean, residual.cov).sum()
