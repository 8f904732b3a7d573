"""The smoother's backward pass.

It carries the adjoints of Bryson and Frazier: a vector r and a matrix N such that the later data
move a belief N(m, P) to N(m + P r, P - P N P). No covariance of the state is inverted, so one that
is singular or dies out does no harm. But the subtraction cancels while P is still as wide as a
diffuse prior, which is where the equal form of Rauch, Tung and Striebel is accurate. Both forms
therefore bound their own rounding errors, and each state of each row takes the better.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian, diagonal, symmetrize, with_value, wrap
from sigmajax._problem.series import Datum, Series
from sigmajax._problem.system import Row, System
from sigmajax._xla import choose
from sigmajax.inference.filtering._diffuse import about_best_start
from sigmajax.inference.filtering._forward import Keep, keep_nothing, sweep
from sigmajax.inference.filtering._steps import Step
from sigmajax.inference.smoothing._links import Link, link_of
from sigmajax.rules._base import Rule

_HARMLESS = 1e3
"""Roundings of a filtered variance by which the adjoints may be off, and be used all the same.
Only they have the right derivative at a singular covariance."""


class Adjoint(NamedTuple):
    """What the later data say of a state."""

    r: Array
    N: Array
    error: Array
    """A matrix that bounds the rounding error of N, from above and from below."""


class _Estimate(NamedTuple):
    """A smoothed state, by one form or the other."""

    state: Gaussian
    cross: Array
    """The covariance of the next state with it."""
    error: Array
    """That of its covariance, as in `Adjoint`."""


class Pairs(NamedTuple):
    """The joint distribution of x_{k-1} and x_k given all the data, for every row k."""

    earlier: Gaussian
    later: Gaussian
    cross: Array
    """Cov[x_k, x_{k-1}]."""
    filtered: Gaussian
    """The filter's x_{k-1} and its prediction of x_k, under which it averaged Q and R."""
    predicted: Gaussian


def _rounding(variances: Array) -> Array:
    """The error of storing a symmetric matrix with this diagonal."""
    errors = jnp.finfo(variances.dtype).eps * jnp.abs(lax.stop_gradient(variances))
    return jnp.where(np.eye(len(errors), dtype=bool), errors, 0)


def _terms(M: Array, X: Array) -> Array:
    """The diagonal that M X M' would have if none of its terms cancelled."""
    return (jnp.abs(M) @ jnp.sqrt(jnp.abs(diagonal(X)))) ** 2


def _error_of_product(M: Array, X: Array, error: Array) -> Array:
    """That of M X M', given that of X."""
    M, X = lax.stop_gradient((M, X))
    return M @ error @ M.T + _rounding(_terms(M, X))


def before_update(link: Link, after: Adjoint) -> Adjoint:
    """With J = I - K H, r becomes H' S^-1 v + J' r, and N becomes H' S^-1 H + J' N J."""
    H, J = link.H, np.eye(len(link.K), dtype=link.K.dtype) - link.K @ link.H
    r = H.T @ link.pull + J.T @ after.r
    N = H.T @ link.precision @ H + J.T @ after.N @ J
    own = _terms(H.T, link.precision) + jnp.abs(diagonal(after.N))  # J may cancel too.
    return Adjoint(r, symmetrize(N), _error_of_product(J.T, after.N, after.error) + _rounding(own))


def before_prediction(link: Link, after: Adjoint) -> Adjoint:
    """r becomes A' r, and N becomes A' N A."""
    A = link.A
    r, N, error = A.T @ after.r, A.T @ after.N @ A, _error_of_product(A.T, after.N, after.error)
    # That of a known state with unstable dynamics grows without bound, and only ever meets zeros.
    idle = (diagonal(link.filtered.cov) == 0) & (diagonal(N) > jnp.finfo(N.dtype).max ** 0.5)
    N, error = (jnp.where(idle[:, None] | idle, 0, X) for X in (N, error))
    return Adjoint(jnp.where(idle, 0, r), N, error)


def _by_adjoint(link: Link, adjoint: Adjoint, angles: tuple[int, ...]) -> _Estimate:
    """m + C r and P - C N C', from the adjoints of the prediction."""
    (m, P), C, (r, N, error) = link.filtered, link.C, adjoint
    NC = N @ C.T
    cov, least = P - C @ NC, _rounding(diagonal(P))
    # A variance that cancels entirely is left as small as can be told, and never negative.
    cov = with_value(cov, jnp.where((least > 0) & (cov < least), least, cov))
    cross, error = C.T - link.predicted.cov @ NC, _error_of_product(C, N, error) + least
    # N is exact for a prediction that is off by its own rounding.
    error += lax.stop_gradient(NC.T * diagonal(_rounding(diagonal(link.predicted.cov))) @ NC)
    return _Estimate(Gaussian(wrap(m + C @ r, angles), cov), cross, error)


def _by_gain(link: Link, later: Gaussian, error: Array, angles: tuple[int, ...]) -> _Estimate:
    """m + G (later.mean - predicted.mean) and spread + G later.cov G'."""
    G, cross = link.G, later.cov @ link.G.T
    mean = wrap(link.filtered.mean + G @ wrap(later.mean - link.predicted.mean, angles), angles)
    # G is exact for a prediction that is off by its own rounding.
    inverted = jnp.minimum(diagonal(link.predicted.cov), link.inflation * diagonal(later.cov))
    error = _error_of_product(G, later.cov, error + _rounding(inverted))
    error += _rounding(diagonal(link.spread))
    return _Estimate(Gaussian(mean, link.spread + G @ cross), cross, error)


def _more_accurate(by_adjoint: _Estimate, by_gain: _Estimate, P: Array) -> _Estimate:
    """Each state by the form that bounds its error more tightly. P is the filter's covariance."""
    tolerated = jnp.maximum(by_gain.error, _HARMLESS * _rounding(diagonal(P)))
    gain = diagonal(by_adjoint.error) > diagonal(tolerated)
    both, neither = gain[:, None] & gain, ~gain[:, None] & ~gain
    mean = jnp.where(gain, by_gain.state.mean, by_adjoint.state.mean)
    cov = symmetrize(jnp.where(both, by_gain.state.cov, by_adjoint.state.cov))
    error = jnp.where(both, by_gain.error, jnp.where(neither, by_adjoint.error, 0))
    return _Estimate(Gaussian(mean, cov), jnp.where(gain, by_gain.cross, by_adjoint.cross), error)


class Smoothing(NamedTuple):
    """All that the two passes give. If a row `failed`, the pairs are NaN."""

    pairs: Pairs
    log_likelihood: Array
    failed: Array
    links: Link
    N: Array
    """The adjoint of each prediction."""
    errors: Array
    """(T, n), bounds on the rounding errors of the variances in `pairs.earlier`."""
    kept: Any
    """What the caller asked to keep of the filter's rows."""
    from_start: Array | None = None
    """(T, n, q), a root of what a diffuse start adds to the covariance of the whole path."""


def smooth_series(
    system: System,
    rule: Rule,
    series: Series,
    predict_tail: bool = False,
    keep: Keep = keep_nothing,
) -> Smoothing:
    """Filter one series, and go back over it."""
    smooth = partial(
        _forward_and_back, rule=rule, series=series, predict_tail=predict_tail, keep=keep
    )
    if system.is_diffuse.any():
        return _from_flat_prior(smooth, *about_best_start(system, rule, series))
    return smooth(system)


def _from_flat_prior(
    smooth: Callable[[System], Smoothing],
    model: Callable[[Array], System],
    zero: Array,
    total: Array,
) -> Smoothing:
    """Smooth from the best start, and add the spread that is left of that."""

    def means(z: Array) -> Any:
        given = smooth(model(z))
        return (given.pairs.earlier.mean, given.pairs.later.mean), given

    (before, after), given = jax.jacfwd(means, has_aux=True)(zero)
    earlier, later, cross, *_ = given.pairs
    pairs = given.pairs._replace(
        earlier=earlier._replace(cov=earlier.cov + before @ before.mT),
        later=later._replace(cov=later.cov + after @ after.mT),
        cross=cross + after @ before.mT,
    )
    pairs = jax.tree.map(lambda x: jnp.where(jnp.isfinite(total), x, jnp.nan), pairs)
    return given._replace(pairs=pairs, log_likelihood=total, from_start=after)


def _forward_and_back(
    system: System, rule: Rule, series: Series, predict_tail: bool, keep: Keep
) -> Smoothing:
    angles = system.state_angles

    def of_row(row: Row, step: Step) -> tuple[Link, Array, Any]:
        return link_of(row, step), ~jnp.isfinite(step.log_likelihood), keep(row, step)

    def back(carry: Any, datum: Datum, link: Link) -> tuple[Any, Any]:
        later, error, adjoint = carry
        adjoint = before_update(link, adjoint)
        earlier, cross, error = _more_accurate(
            _by_adjoint(link, adjoint, angles),
            _by_gain(link, later, error, angles),
            link.filtered.cov,
        )
        pair = Pairs(earlier, later, cross, *(datum.about or (link.filtered, link.predicted))[:2])
        moved = (earlier, error, before_prediction(link, adjoint)), pair
        carry, pair = choose(
            datum.active, moved, (carry, Pairs(later, later, later.cov, later, later))
        )
        return carry, (pair, adjoint.N, diagonal(carry[1]))

    total, last, (links, failed, kept) = sweep(
        system, rule, series, of_row, predict_tail=predict_tail
    )
    nothing = Adjoint(*map(jnp.zeros_like, (last.mean, last.cov, last.cov)))
    start = last, _rounding(diagonal(last.cov)), nothing
    _, (pairs, N, errors) = series.scan(back, start, links, predict_tail=predict_tail, reverse=True)
    pairs = jax.tree.map(lambda x: jnp.where(failed.any(), jnp.nan, x), pairs)
    return Smoothing(pairs, total, failed, links, N, errors, kept)
