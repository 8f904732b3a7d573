"""The engine of `rules.iterated`: smooth, linearise about the smoothed states, and repeat."""

from dataclasses import replace
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Belief
from sigmajax._engines.engine import Each, Engine, Wrapper
from sigmajax._engines.results import Disturbances, Keep, Smoothing, Sweep, keep_nothing
from sigmajax._linalg import Gaussian, diagonal, flatness, wrap
from sigmajax._model.checks import warn
from sigmajax._system.series import Series
from sigmajax._system.system import Row, System
from sigmajax._xla import Traced, choose, namespace, static, to_host, tree_class, vary_together
from sigmajax.rules._base import Rule
from sigmajax.rules._iterated import ITERATIONS, Linearised, iterated

_UNSETTLED = 0.1
"""Standard deviations by which one more iteration may still move a smoothed state."""

_MANY_SERIES = 300
"""Vector lanes run the iterations 1.5 times as fast, but take 2.5 times as long to compile. So many
short series repay that within a few hundred gradients."""


def _change(old: Gaussian, new: Gaussian, angles: tuple[int, ...]) -> Array:
    """How far the means and the standard deviations have moved, in standard deviations."""
    before, after = (jax.vmap(diagonal)(x.cov) for x in (old, new))
    variance = (before + after) / 2
    eps, flat = jnp.finfo(variance.dtype).eps, flatness(variance.dtype)
    # Any less is rounding, which changes from pass to pass.
    spread = variance > eps * new.mean**2 + flat * variance.max(0)
    variance = jnp.where(spread, variance, 1)
    moves = wrap(new.mean - old.mean, angles) * lax.rsqrt(variance), (after - before) / variance / 2
    return jnp.where(spread, jnp.stack(moves), 0)


def _damped(share: Array, before: Array, change: Array) -> Array:
    """The share of the next change to take: less if it undoes the last, and more if it goes on.

    This is Aitken's relaxation, rounded off so that the result is smooth in the parameters.
    """
    rate = (before * change).sum() / ((before**2).sum() + jnp.finfo(change.dtype).eps)
    back, on = jnp.maximum(-rate, 0), jnp.maximum(rate, 0)
    share = share / (1 + back**2 / (0.1 + back + back**2 / 4))
    return share + (1 - share) * on**2 / (1 + on**2)


class About(NamedTuple):
    """The Gaussians of x_{k-1} and x_k, at which a row's f and h are linearised."""

    earlier: Gaussian
    later: Gaussian


def linearised(system: System, known: Any = None) -> System:
    """The system that regresses f and h under each row's `About`. For `known` see `Linearised`."""

    def predict(rule: Rule, row: Row, x: Belief) -> Any:
        about = row.datum.about.earlier
        return system.predict(Linearised(rule, about, known, system.angles), row, x)

    def update(rule: Rule, row: Row, x: Belief) -> Any:
        about = row.datum.about.later
        return system.update(Linearised(rule, about, known, system.angles), row, x)

    return replace(system, predict=predict, update=update)


class _Passes(NamedTuple):
    """What the passes of the smoother carry along."""

    about: About
    """The states for the next affine model."""
    share: Array
    change: Array
    """The change that the latest pass made, or would have made after the last iteration."""
    filtered: tuple[Array, Any]
    """The log-likelihood in that pass, and what was kept of its rows."""

    def moved(self) -> Array:
        return jnp.abs(self.change).max()


@tree_class
class Iterated(Wrapper):
    """The inner engine on the affine model that its own smoother has led to.

    A series that has its `about` already is not iterated again.
    """

    iterations: int = static()
    iterates: Any = np.True_
    """If false, every pass is the first."""

    @classmethod
    def of(cls, engine: Engine) -> "Iterated":
        """The engine if it is iterated, and otherwise one that iterates it as by default."""
        return engine if isinstance(engine, Iterated) else cls(engine, ITERATIONS)

    def _iterate(
        self, system: System, series: Series, passes: int, keep: Keep = keep_nothing
    ) -> _Passes:
        """Smooth so many times. A pass after the last iteration leaves the affine model alone."""
        angles, rows = system.angles, len(series.ys)

        def smooth(about: About, known: Array) -> Any:
            found = self.inner.smooth(linearised(system, known), replace(series, about=about), keep)
            return About(*found.pairs[:2]), (found.log_likelihood, found.kept)

        blank = jax.tree.map(lambda x: jnp.broadcast_to(0 * x, (rows, *x.shape)), system.prior)
        blank, iterates = vary_together((series.ys, (blank, jnp.asarray(self.iterates))))[1]
        traced, closure = Traced.of(smooth, nowhere := About(blank, blank), iterates)

        def one_pass(state: _Passes, index: Array) -> tuple[_Passes, None]:
            known = iterates & (index > 0)
            new, filtered = traced(closure, state.about, known)
            change = jnp.where(known, _change(state.about.later, new.later, angles), 0)
            share = _damped(state.share, state.change, change)

            def towards(old: Gaussian, new: Gaussian) -> Gaussian:
                mean = wrap(old.mean + share * wrap(new.mean - old.mean, angles), angles)
                return Gaussian(mean, old.cov + share * (new.cov - old.cov))

            moved = choose(known, About(*map(towards, state.about, new)), new)
            about = choose(index < self.iterations, moved, state.about)
            return _Passes(about, share, change, filtered), None

        nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), traced.result()[1])
        start = _Passes(nowhere, 1 + blank.mean[0, 0], jnp.stack([blank.mean] * 2), nothing)
        return lax.scan(one_pass, vary_together(start), jnp.arange(passes))[0]

    def placed(self, system: System, series: Series) -> Series:
        """One series with its `about`, for a `linearised` system."""
        if series.about is not None:
            return series
        return replace(series, about=self._iterate(system, series, self.iterations).about)

    def sweep(self, system: System, series: Series, keep: Keep = keep_nothing) -> Sweep:
        """It comes from one more pass of the smoother, which is traced already."""
        if series.about is not None:
            return self.inner.sweep(linearised(system), series, keep)
        passes = self._iterate(system, series, self.iterations + 1, keep)
        return Sweep(*passes.filtered, passes.moved() > _UNSETTLED)

    def smooth(self, system: System, series: Series, keep: Keep = keep_nothing) -> Smoothing:
        series = self.placed(system, series)
        found = self.inner.smooth(linearised(system), series, keep)
        earlier, later = series.about
        return found._replace(pairs=found.pairs._replace(filtered=earlier, predicted=later))

    def disturbances(self, system: System, series: Series) -> Disturbances:
        return self.inner.disturbances(linearised(system), self.placed(system, series))

    def first_pass(self, system: System, series: Series, keep: Keep) -> Sweep:
        return self.inner.first_pass(system, series, keep)

    def explain(self, each: Each) -> str:
        return (
            f"the log-likelihood is -inf, since {self.as_rule()!r} diverged after a sound first "
            "pass. Give it another rule, or narrow P0."
        )

    def survey(self, system: System, series: Series) -> tuple[About, Array]:
        """Where to linearise one series, and how far one more iteration would move that."""
        passes = self._iterate(system, series, self.iterations + 1)
        return passes.about, passes.moved()

    def settle(self, series: Series, each: Each) -> Series:
        about, moved = each(Iterated.survey)
        if which := np.flatnonzero((change := np.atleast_1d(moved)) > _UNSETTLED).tolist():
            warn(
                f"{self.as_rule()!r} has not settled{f' in series {which}' * moved.ndim}: the last "
                f"iteration moved a state by {np.nanmax(change):.2g} standard deviations. Give it "
                "more iterations."
            )
        return replace(series, about=about)

    def is_inaccurate(self, each: Each) -> Any:
        return (to_host(each(Iterated.survey)[1]) > _UNSETTLED).any()

    def simplified(self, flag: Any) -> Self:
        return replace(self, iterates=~namespace(flag).asarray(flag))

    def passes(self) -> int:
        return self.iterations + 1

    def runs_in_turn(self, series: Series) -> bool:
        few = series.ys.ndim == 3 and isinstance(series.ys.shape[0], int)
        return few and len(series.ys) < _MANY_SERIES and series.about is None

    def as_rule(self) -> Rule:
        return iterated(self.inner.as_rule(), self.iterations)
