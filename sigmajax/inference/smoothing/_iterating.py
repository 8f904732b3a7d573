"""Find the smoothed states about which `rules.iterated` linearises a whole series."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian, diagonal, flatness, wrap
from sigmajax._model.checks import warn
from sigmajax._problem.problem import Problem
from sigmajax._problem.series import Series
from sigmajax._problem.system import System
from sigmajax._xla import choose, compiled, fuse, is_eager, to_host, vary_together
from sigmajax.inference.smoothing._backward import smooth_series
from sigmajax.rules._base import Rule
from sigmajax.rules._iterated import About, Iterated

_UNSETTLED = 0.1
"""Standard deviations by which one more iteration may still move a smoothed state."""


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


def _iterate(
    system: System, rule: Iterated, series: Series, predict_tail: bool, measure: bool
) -> tuple[Any, Array]:
    """The states for the last affine model and, to `measure`, how far that model moves them."""
    angles, rows = system.state_angles, len(series.ys)

    def one_pass(state: Any, index: Array) -> tuple[Any, None]:
        about, share, before = state
        known = index > 0
        placed = series._replace(about=About(*about)._replace(known=jnp.full(rows, known)))
        new = smooth_series(system, rule, placed, predict_tail).pairs[:2]
        change = jnp.where(known, _change(about[1], new[1], angles), 0)
        share = _damped(share, before, change)

        def towards(old: Gaussian, new: Gaussian) -> Gaussian:
            mean = wrap(old.mean + share * wrap(new.mean - old.mean, angles), angles)
            return Gaussian(mean, old.cov + share * (new.cov - old.cov))

        moved = choose(known, tuple(map(towards, about, new)), new)
        return (choose(index < rule.iterations, moved, about), share, change), None

    blank = jax.tree.map(lambda x: jnp.broadcast_to(0 * x, (rows, *x.shape)), system.prior)
    start = (blank, blank), 1 + blank.mean[0, 0], jnp.stack([blank.mean] * 2)
    start = vary_together((series.ys, start))[1]
    about, _, change = lax.scan(one_pass, start, jnp.arange(rule.iterations + measure))[0]
    return About(*about), jnp.abs(change).max()


def with_linearization(
    system: System, rule: Rule, series: Series, predict_tail: bool = False
) -> Series:
    """One series, ready for the filter: under `rules.iterated` it has gained its `about`."""
    if not isinstance(rule, Iterated) or series.about is not None:
        return series
    return series._replace(about=_iterate(system, rule, series, predict_tail, False)[0])


def with_checked_linearization(
    system: System, rule: Rule, series: Series, plain: Any = None
) -> tuple[Series, Any]:
    """The same, and whether it is unsettled. If `plain`, the filter is that of the inner rule."""
    if not isinstance(rule, Iterated):
        return series, False
    about, moved = _iterate(system, rule, series, predict_tail=False, measure=True)
    if plain is not None:
        about = about._replace(known=jnp.full(len(series.ys), ~plain))
    return series._replace(about=about), moved > _UNSETTLED


@compiled
def _settle(problem: Problem, params: Any, *, predict_tail: bool) -> tuple[Any, Array]:
    assert isinstance(problem.rule, Iterated)
    run = partial(
        _iterate, problem.system(params), problem.rule, predict_tail=predict_tail, measure=True
    )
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
