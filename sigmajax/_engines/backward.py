"""The smoother's backward pass.

It carries the adjoints of Bryson and Frazier: a vector r and a matrix N such that the later data
move a belief N(m, P) to N(m + P r, P - P N P). No covariance of the state is inverted, so one that
is singular or dies out does no harm. But the subtraction cancels while P is still as wide as a
diffuse prior, which is where the equal form of Rauch, Tung and Striebel is accurate. Both forms
therefore bound their own rounding errors, and each state of each row takes the better.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._engines.links import Link
from sigmajax._engines.results import Pairs
from sigmajax._linalg import Gaussian, diagonal, symmetrize, with_value, wrap
from sigmajax._system.series import Datum, Series
from sigmajax._xla import choose

_HARMLESS = 1e3
"""Roundings of a filtered variance by which the adjoints may be off, and be used all the same.
Only they have the right derivative at a singular covariance."""


class Adjoint(NamedTuple):
    """What the later data say of a state."""

    r: Array
    N: Array
    error: Array
    """A matrix that bounds the rounding error of N, from above and from below."""

    @classmethod
    def none(cls, last: Gaussian) -> "Adjoint":
        """The adjoint of the last state, which has no later data."""
        return cls(*map(jnp.zeros_like, (last.mean, last.cov, last.cov)))


class _Estimate(NamedTuple):
    """A smoothed state, by one form or the other."""

    state: Gaussian
    cross: Array
    """The covariance of the next state with it."""
    error: Array
    """The error of its covariance, as in `Adjoint`."""


def _rounding(variances: Array) -> Array:
    """The error of storing a symmetric matrix with this diagonal."""
    errors = jnp.finfo(variances.dtype).eps * jnp.abs(lax.stop_gradient(variances))
    return jnp.where(np.eye(len(errors), dtype=bool), errors, 0)


def _terms(M: Array, X: Array) -> Array:
    """The diagonal that M X M' would have if none of its terms cancelled."""
    return (jnp.abs(M) @ jnp.sqrt(jnp.abs(diagonal(X)))) ** 2


def _error_of_product(M: Array, X: Array, error: Array) -> Array:
    """The error of M X M', given that of X."""
    M, X = lax.stop_gradient((M, X))
    return M @ error @ M.T + _rounding(_terms(M, X))


def before_update(link: Link, after: Adjoint) -> Adjoint:
    """With J = I - K H, r becomes H' S^-1 v + J' r, and N becomes H' S^-1 H + J' N J."""
    H, (_, K, pull, precision, _) = link.H, link.evidence
    J = np.eye(len(K), dtype=K.dtype) - K @ H
    r = H.T @ pull + J.T @ after.r
    N = H.T @ precision @ H + J.T @ after.N @ J
    own = _terms(H.T, precision) + jnp.abs(diagonal(after.N))  # J may cancel too.
    return Adjoint(r, symmetrize(N), _error_of_product(J.T, after.N, after.error) + _rounding(own))


def before_prediction(link: Link, after: Adjoint) -> Adjoint:
    """r becomes A' r, and N becomes A' N A."""
    A = link.A
    r, N, error = A.T @ after.r, A.T @ after.N @ A, _error_of_product(A.T, after.N, after.error)
    # For a known state with unstable dynamics it grows without bound, and only ever meets zeros.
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


def smooth_back(
    series: Series, links: Link, last: Gaussian, failed: Array, angles: tuple[int, ...]
) -> tuple[Pairs, Array, Array]:
    """From the filter's `last` state, the `pairs`, `N` and `errors` of a `Smoothing`."""

    def back(carry: Any, datum: Datum, link: Link) -> tuple[Any, Any]:
        later, error, adjoint = carry
        adjoint = before_update(link, adjoint)
        earlier, cross, error = _more_accurate(
            _by_adjoint(link, adjoint, angles),
            _by_gain(link, later, error, angles),
            link.filtered.cov,
        )
        pair = Pairs(earlier, later, cross, link.filtered, link.predicted)
        moved = (earlier, error, before_prediction(link, adjoint)), pair
        carry, pair = choose(
            datum.active, moved, (carry, Pairs(later, later, later.cov, later, later))
        )
        return carry, (pair, adjoint.N, diagonal(carry[1]))

    start = last, _rounding(diagonal(last.cov)), Adjoint.none(last)
    _, (pairs, N, errors) = series.scan(back, start, links, reverse=True)
    return jax.tree.map(lambda x: jnp.where(failed, jnp.nan, x), pairs), N, errors
