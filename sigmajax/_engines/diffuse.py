"""The exact diffuse start, by de Jong's method.

Given the diffuse states' values at the first row, here called the start, the model is an ordinary
one. Its means are affine in the start, and its covariances do not depend on it. So one pass of the
filter with its derivative gives every whitened innovation as z + Z start, and the flat prior makes
the start's posterior that of a least-squares problem.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Belief, Dense, Noise
from sigmajax._engines.engine import Each, Job, Wrapper, sound
from sigmajax._engines.results import (
    Disturbances,
    Keep,
    Rows,
    Smoothing,
    Sweep,
    keep_nothing,
    minus_infinity_if_failed,
)
from sigmajax._engines.start import Belief as StartBelief
from sigmajax._engines.start import Regression, beliefs, diffuse_terms, integrate_start, marginals
from sigmajax._linalg import (
    HALF_THE_DIGITS,
    Factored,
    Gaussian,
    diagonal,
    observed_block,
    precision,
    root_or_zero,
)
from sigmajax._system.kalman import Estimate
from sigmajax._system.measurement import Features, Hold, Outlook
from sigmajax._system.series import Series
from sigmajax._system.system import Row, System
from sigmajax._system.transitions import Prediction
from sigmajax._xla import as_constant, tree_class, vary_together
from sigmajax.rules._base import Rule


def _starting(system: System, mean: Array, sds: Array) -> System:
    """The system with a Gaussian of independent entries added to its first prediction."""

    def predict(rule: Rule, row: Row, x: Belief) -> Prediction:
        earlier, f, Q, predicted = system.predict(rule, row, x)
        shift, blur = (jnp.where(row.datum.first, part, 0) for part in (mean, sds))
        noise = Noise(jnp.diag(blur**2), jnp.diag(blur))
        return Prediction(earlier, f, Q + noise.cov, predicted.plus(noise).wrapped((), shift))

    return replace(system, predict=predict)


def _whitened(v: Array, S: Array) -> Array:
    """A row that meets an infinite variance has no standardized innovations."""
    counted = ~jnp.isnan(v) & ~(~jnp.isnan(v) & jnp.isinf(diagonal(S))).any()
    z = Factored.of(observed_block(S, counted)).W @ jnp.where(counted, v, 0)
    return jnp.where(counted, z, jnp.nan)


def _log_density(v: Array, S: Array) -> Array:
    """Nor has such a row a density."""
    seen = ~jnp.isnan(v)
    flat = (seen & jnp.isinf(diagonal(S))).any()
    factor = Factored.of(observed_block(S, counted := seen & ~flat))
    density = factor.log_density(jnp.where(counted, v, 0), counted.sum())
    return jnp.where(flat, jnp.nan, minus_infinity_if_failed(density))


@tree_class
class Diffuse(Wrapper):
    """The inner engine, with the start integrated out. What is kept must be affine in the start."""

    def _spread(self, system: System, series: Series) -> Array:
        """The first variance that the noise gives each state, or 0 if it never reaches it."""

        def step(carry: tuple[Belief, Array], u: Any) -> tuple[Any, None]:
            state = system.transition.at(u).predict(self.rule, carry[0]).predicted
            return (state, jnp.where(carry[1] > 0, carry[1], state.variances())), None

        rows = min(len(series.ys), len(system.prior.mean) + 1)  # The first step may have no length.
        inputs, nothing = jax.tree.map(lambda x: x[:rows], series.inputs), 0 * system.prior.mean
        start = vary_together((series.ys, inputs, (Dense.of(system.prior), nothing)))[2]
        found = lax.scan(step, start, inputs, length=rows)[0][1]
        return jnp.where(jnp.isfinite(found) & (found > 0), found, 0)

    def given_start(
        self, system: System, series: Series, hold: Hold | None = None
    ) -> Callable[[Array], System]:
        """The function from a start (q,) to the ordinary model.

        A flat prior stays flat when noise is added, so the start may be blurred by any. Some is
        needed where R = 0, to give the first rows a density and to keep the filter stable. Only
        the features depend on how much, so only they `hold` it for less than every derivative.
        """
        spread = partial(self._spread, system, series)
        blur = (hold(spread()) if hold else as_constant(spread)) * system.is_diffuse
        places = np.eye(len(blur), dtype=blur.dtype)[:, system.is_diffuse]
        return lambda start: _starting(system, places @ start, root_or_zero(blur))

    def regress(
        self, system: System, series: Series, keep: Keep = keep_nothing, hold: Hold | None = None
    ) -> Regression:
        """One pass of the inner engine from a start of zero, with its slopes in the start."""
        model = self.given_start(system, series, hold)

        def kept(row: Row, step: Any) -> Any:
            z, log_norm = step.update.whitened()
            failed = ~jnp.isfinite(step.update.log_likelihood)
            return (z, keep(row, step)), jnp.where(failed, jnp.nan, log_norm)

        def run(start: Array) -> Any:
            rows = self.inner.sweep(model(start), series, kept).kept
            return rows[0], rows

        zero = jnp.zeros(len(system.diffuse), series.ys.dtype)
        (Z, slopes), ((z, values), log_norms) = jax.jacfwd(run, has_aux=True)(zero)
        return Regression(jnp.concatenate([Z, z[..., None]], -1), log_norms, values, slopes)

    def _about_best_start(
        self, run: Job, means: Callable[[Any], Any], system: System, series: Series
    ) -> tuple[Any, Any, Array]:
        """A pass from the best start, its `means`' slopes in a root of that, and the likelihood."""
        start, total = integrate_start(self.regress(system, series))
        model = self.given_start(system, series)

        def at(z: Array) -> Any:
            # A failure is to show at its own row.
            given = run(model(jnp.nan_to_num(start.mean + start.root @ z)), series)
            return means(given), given

        slopes, given = jax.jacfwd(at, has_aux=True)(jnp.zeros_like(start.mean))
        return given, slopes, total

    def sweep(self, system: System, series: Series, keep: Keep = keep_nothing) -> Sweep:
        start, total = integrate_start(regression := self.regress(system, series, keep))
        kept = jax.tree.map(lambda x, dx: x + dx @ start.mean, regression.kept, regression.slopes)
        return Sweep(total, kept)

    def smooth(self, system: System, series: Series, keep: Keep = keep_nothing) -> Smoothing:
        """Smooth from the best start, and add the spread that is left of that."""
        given, (before, after), total = self._about_best_start(
            partial(self.inner.smooth, keep=keep),
            lambda found: (found.pairs.earlier.mean, found.pairs.later.mean),
            system,
            series,
        )
        earlier, later, cross, *_ = given.pairs
        pairs = given.pairs._replace(
            earlier=earlier._replace(cov=earlier.cov + before @ before.mT),
            later=later._replace(cov=later.cov + after @ after.mT),
            cross=cross + after @ before.mT,
        )
        pairs = jax.tree.map(lambda x: jnp.where(jnp.isfinite(total), x, jnp.nan), pairs)
        Z = jnp.concatenate([given.roots.Z, lax.stop_gradient(after)], -1)
        roots = given.roots._replace(Z=Z)
        return given._replace(pairs=pairs, log_likelihood=total, roots=roots, from_start=after)

    def disturbances(self, system: System, series: Series) -> Disturbances:
        """What a noise has in common with the unknown start, the data cannot attribute to it."""

        def integrated(given: Estimate, slopes: Array) -> Estimate:
            variance = given.variance - (slopes**2).sum(-1)
            is_left = variance > precision(variance.dtype, HALF_THE_DIGITS) * given.variance
            return Estimate(given.mean, jnp.where(is_left, variance, 0))

        given, slopes, total = self._about_best_start(
            self.inner.disturbances, lambda found: [x.mean for x in found[1:]], system, series
        )
        return Disturbances(total, *map(integrated, given[1:], slopes))

    def terms(self, system: System, series: Series) -> Sweep:
        regression = self.regress(system, series)
        terms = diffuse_terms(regression, *beliefs(regression.design))
        return Sweep(terms.sum(), terms)

    def features(self, system: System, series: Series, hold: Hold) -> Sweep:
        """A row tells of the variances only as far as it is not spent on the start."""
        regression = self.regress(system, series, lambda _, step: step.update.features(hold), hold)
        start, total = integrate_start(regression)
        leverage = ((regression.design[..., :-1] @ start.root) ** 2).sum((1, 2))
        share = root_or_zero(1 - hold(leverage) / series.ys.shape[1])
        mean = regression.kept.mean + regression.slopes.mean @ start.mean
        rest = jax.tree.map(lambda x: share[:, None] * x, regression.kept[1:])
        return Sweep(total, Features(mean, *rest))

    def filter(self, system: System, series: Series) -> Sweep:
        """Each row knows the start as far as the rows up to it tell."""

        def keep(row: Row, step: Any) -> tuple[Gaussian, Gaussian, Gaussian]:
            return step.update.state.plain(), step.update.prior.plain(), step.update.y

        regression = self.regress(system, series, keep)
        (before, after), given = beliefs(regression.design), regression.kept
        slopes, failed = [x.mean for x in regression.slopes], jnp.isnan(regression.log_norms)
        state = jax.vmap(sound)(marginals(after, given[0], slopes[0], slopes[1]), failed)
        predicted = marginals(before, given[1], slopes[1], slopes[1])
        y = marginals(before, given[2], slopes[2], slopes[2])
        v = series.ys - y.mean
        surprise = jax.vmap(_whitened)(v, y.cov)
        rows = Rows(state, predicted, Outlook(y, v, jax.vmap(diagonal)(y.cov), surprise), failed)
        return Sweep(diffuse_terms(regression, before, after).sum(), rows)

    def look_ahead(self, system: System, series: Series, steps: int) -> Sweep:
        """Each origin knows the start as far as the rows before it tell."""
        model, regression = self.given_start(system, series), self.regress(system, series)

        def run(start: Array) -> Any:
            ahead = self.inner.look_ahead(model(start), series, steps).kept
            return ahead.y.mean, ahead

        zero = jnp.zeros(len(system.diffuse), series.ys.dtype)
        slopes, given = jax.jacfwd(run, has_aux=True)(zero)
        sizes = jnp.abs(lax.stop_gradient(slopes))
        sizes = jnp.maximum(lax.cummax(sizes, 1), lax.cummax(sizes[:, :1]))
        marginal = jax.vmap(jax.vmap(StartBelief.marginal, (None, 0, 0, 0)))
        y = marginal(beliefs(regression.design)[0], given.y, slopes, sizes)
        seen = ~jnp.isnan(given.datum.y)
        v = jnp.where(seen, given.datum.y - y.mean, jnp.nan)
        density = jax.vmap(jax.vmap(_log_density))(v, y.cov)
        ahead = given._replace(y=y, innovation=v, log_density=density)
        return Sweep(integrate_start(regression)[1], ahead)

    def first_pass(self, system: System, series: Series, keep: Keep) -> Sweep:
        zero = jnp.zeros(len(system.diffuse), series.ys.dtype)
        return self.inner.first_pass(self.given_start(system, series)(zero), series, keep)

    def _undetermined(self, system: System, series: Series) -> Array:
        """For each state, whether it is diffuse and the data leave it flat."""
        last = jax.tree.map(lambda x: x[-1], beliefs(self.regress(system, series).design)[1])
        slopes = jnp.eye(len(system.prior.mean), dtype=series.ys.dtype)[:, system.is_diffuse]
        return last.leaves_open(slopes, slopes)

    def explain(self, each: Each) -> str:
        flags = np.asarray(each(Diffuse._undetermined))
        series = np.atleast_2d(flags).any(1).argmax()
        names = ", ".join(f"x[{i}]" for i in np.flatnonzero(np.atleast_2d(flags)[series]))
        return (
            f"the data{f' of series {series}' * (flags.ndim == 2)} never determine the diffuse "
            f"start{f' of {names}' * bool(names)}, so the log-likelihood is -inf. Give such a "
            "state a proper prior, or leave it out: it is never measured, or only in a sum with "
            "others."
        )
