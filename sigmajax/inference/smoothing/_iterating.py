"""Find the smoothed states about which `rules.iterated` linearises a whole series."""

from dataclasses import replace
from typing import Any, NamedTuple, TypeGuard

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian, diagonal, flatness, wrap
from sigmajax._model.checks import warn
from sigmajax._problem.problem import Problem
from sigmajax._problem.series import Series
from sigmajax._problem.system import System
from sigmajax._xla import Traced, choose, compiled, fuse, is_eager, to_host, vary_together
from sigmajax.inference.filtering._forward import Keep, keep_nothing, sweep
from sigmajax.inference.smoothing._backward import smooth_series
from sigmajax.rules._base import Rule
from sigmajax.rules._iterated import About, Iterated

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


class _Passes(NamedTuple):
    """What the passes of the smoother carry along."""

    about: tuple[Gaussian, ...]
    """The states for the next affine model."""
    share: Array
    change: Array
    """That which the latest pass made, or would have made if it came after the last iteration."""
    filtered: tuple[Array, Any]
    """The log-likelihood in that pass, and what was kept of its rows."""

    def linearization(self) -> About:
        earlier, later = self.about
        return About(earlier, later)

    def moved(self) -> Array:
        return jnp.abs(self.change).max()


def _iterate(
    system: System,
    rule: Iterated,
    series: Series,
    passes: int,
    *,
    predict_tail: bool = False,
    keep: Keep = keep_nothing,
    plain: Any = False,
) -> _Passes:
    """Smooth so many times. A pass after the last iteration leaves the affine model as it is."""
    angles, rows = system.state_angles, len(series.ys)

    def smooth(about: tuple[Gaussian, Gaussian], known: Array) -> Any:
        placed = series._replace(about=About(*about, known=jnp.full(rows, known)))
        smoothing = smooth_series(system, rule, placed, predict_tail, keep)
        return smoothing.pairs[:2], (smoothing.log_likelihood, smoothing.kept)

    blank = jax.tree.map(lambda x: jnp.broadcast_to(0 * x, (rows, *x.shape)), system.prior)
    blank, iterates = vary_together((series.ys, (blank, ~jnp.asarray(plain))))[1]
    traced, closure = Traced.of(smooth, (blank, blank), iterates)

    def one_pass(state: _Passes, index: Array) -> tuple[_Passes, None]:
        known = iterates & (index > 0)
        new, filtered = traced(closure, state.about, known)
        change = jnp.where(known, _change(state.about[1], new[1], angles), 0)
        share = _damped(state.share, state.change, change)

        def towards(old: Gaussian, new: Gaussian) -> Gaussian:
            mean = wrap(old.mean + share * wrap(new.mean - old.mean, angles), angles)
            return Gaussian(mean, old.cov + share * (new.cov - old.cov))

        moved = choose(known, tuple(map(towards, state.about, new)), new)
        about = choose(index < rule.iterations, moved, state.about)
        return _Passes(about, share, change, filtered), None

    nothing = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), traced.result()[1])
    start = _Passes((blank, blank), 1 + blank.mean[0, 0], jnp.stack([blank.mean] * 2), nothing)
    return lax.scan(one_pass, vary_together(start), jnp.arange(passes))[0]


def runs_in_turn(problem: Problem) -> bool:
    """Whether its pooled series are too few to repay compiling the iterations for vector lanes."""
    ys = problem.series.ys
    few = ys.ndim == 3 and isinstance(ys.shape[0], int) and len(ys) < _MANY_SERIES
    return few and _is_to_be_iterated(problem.rule, problem.series)


def _is_to_be_iterated(rule: Rule, series: Series) -> TypeGuard[Iterated]:
    return isinstance(rule, Iterated) and series.about is None


def with_linearization(
    system: System, rule: Rule, series: Series, predict_tail: bool = False
) -> Series:
    """One series, ready for the filter: under `rules.iterated` it has gained its `about`."""
    if not _is_to_be_iterated(rule, series):
        return series
    passes = _iterate(system, rule, series, rule.iterations, predict_tail=predict_tail)
    return series._replace(about=passes.linearization())


def linearize_and_sweep(
    system: System, rule: Rule, series: Series, keep: Keep = keep_nothing, plain: Any = False
) -> tuple[Array, Any, Any]:
    """The log-likelihood, what is kept of the rows, and whether `rules.iterated` is unsettled.

    Under that rule they come from one more pass of the smoother, which is compiled already. If
    `plain`, it acts as its inner rule.
    """
    if not _is_to_be_iterated(rule, series):
        total, _, kept = sweep(system, rule, series, keep)
        return total, kept, False
    passes = _iterate(system, rule, series, rule.iterations + 1, keep=keep, plain=plain)
    return *passes.filtered, passes.moved() > _UNSETTLED


@compiled
def _settle(problem: Problem, params: Any, *, predict_tail: bool) -> tuple[Any, Array]:
    system, rule = problem.system(params), problem.rule
    assert isinstance(rule, Iterated)

    def run(series: Series) -> tuple[About, Array]:
        passes = _iterate(system, rule, series, rule.iterations + 1, predict_tail=predict_tail)
        return passes.linearization(), passes.moved()

    return problem.series.each(fuse(run))


def linearized(problem: Problem, params: Any, predict_tail: bool = False) -> tuple[Problem, Array]:
    """A problem under `rules.iterated` with its `about`, and how unsettled each series is."""
    fresh = replace(problem, series=problem.series._replace(about=None), interior=True)
    about, moved = _settle(fresh, params, predict_tail=predict_tail)
    return replace(problem, series=problem.series._replace(about=about)), moved


def is_unsettled(problem: Problem, params: Any) -> Any:
    """Whether the rule is `rules.iterated`, and more iterations would change its result."""
    iterates = isinstance(problem.rule, Iterated)
    return iterates and (to_host(linearized(problem, params)[1]) > _UNSETTLED).any()


def linearize_if_iterated(problem: Problem, params: Any, predict_tail: bool = False) -> Problem:
    """In an eager call, iterate beforehand and warn if that has not settled."""
    if not (isinstance(problem.rule, Iterated) and is_eager((problem, params))):
        return problem
    problem, moved = linearized(problem, params, predict_tail)
    change = np.atleast_1d(moved)
    if (change > _UNSETTLED).any():
        which = np.flatnonzero(change > _UNSETTLED).tolist()
        where = f" in series {which}" if problem.series.ys.ndim == 3 else ""
        warn(
            f"{problem.rule!r} has not settled{where}: the last iteration moved a state by "
            f"{np.nanmax(change):.2g} standard deviations. Give it more iterations."
        )
    return problem
