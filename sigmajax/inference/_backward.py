"""The Rauch-Tung-Striebel recursion."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._linalg import Gaussian, cholesky, diagonal, symmetrize, with_value, wrap
from sigmajax._problem.series import Datum, Series
from sigmajax._problem.system import Row, System
from sigmajax._xla import choose
from sigmajax.inference._conditioning import Factored, conditional_cov
from sigmajax.inference._forward import sweep
from sigmajax.inference._steps import Step
from sigmajax.rules._base import Rule


class Pairs(NamedTuple):
    """The joint distribution of x_{k-1} and x_k given all the data, for every row k."""

    earlier: Gaussian
    later: Gaussian
    cross: Array
    """Cov[x_k, x_{k-1}]."""
    G: Array
    """Given x_k, x_{k-1} has mean earlier.mean + G (x_k - later.mean) and covariance `spread`."""
    spread: Array
    filtered: Gaussian
    """The filter's x_{k-1} and its prediction of x_k, under which it averaged Q and R."""
    predicted: Gaussian


class _Learned(NamedTuple):
    """The filtered covariance L L' less the smoothed one, as L share L'."""

    L: Array
    share: Array


def _taught(step: Step) -> tuple[Array, Array | None]:
    """What an update took from the covariance, as KL share KL'. None stands for the identity."""
    if step.entries is None:
        return step.K @ step.S.L, None
    left = step.S.W @ step.entries.signal.cov @ step.S.W.T
    return step.K @ step.S.L, jnp.eye(len(left), dtype=left.dtype) - left


def _learned_earlier(later: _Learned, taught: Any, P: Array, slope: Array, W: Array) -> _Learned:
    """Carry what the data have taught back one row, in whitened coordinates.

    When a direction's variance dies out, as it does with Q = 0, G amplifies the rounding error of
    a covariance without bound. These factors are contractions, and do not.
    """
    KL, share = taught
    U, V, B = W @ later.L, W @ KL, W @ jnp.pad(slope, ((0, 0), (0, len(P) - slope.shape[1])))
    own = V @ V.T if share is None else V @ share @ V.T
    return _Learned(cholesky(P), B.T @ (own + U @ later.share @ U.T) @ B)


def _most_accurate(cov: Array, P: Array, learned: _Learned) -> Array:
    """Subtract what was learned from P, unless that is nearly all of it, as with a diffuse P0."""
    difference = P - learned.L @ learned.share @ learned.L.T
    cancels = jnp.any(diagonal(difference) < jnp.finfo(P.dtype).eps ** 0.25 * diagonal(P))
    return symmetrize(with_value(cov, jnp.where(cancels, cov, difference)))


def smooth_series(
    system: System, rule: Rule, series: Series, predict_tail: bool = False
) -> tuple[Pairs, Array, Array]:
    """Smooth one series. Returns the pairs, the log-likelihood and which rows failed."""
    angles = system.state_angles

    def keep(row: Row, step: Step) -> tuple[Gaussian, Any, Array]:
        return step.state, _taught(step), ~jnp.isfinite(step.log_likelihood)

    def back(carry: Any, datum: Datum, filtered: Gaussian, taught: Any) -> tuple[Any, Pairs]:
        (later, learned), (m, P) = carry, filtered
        f, noise = system.transition(datum.u)
        for_f = rule._at(datum.about, angles)[0]
        ahead, Q = for_f._moments(f, filtered), noise.mean(for_f, filtered)
        predicted = Factored.of(ahead.cov + Q)

        G = predicted.divide(ahead.cross)
        mean = wrap(m + G @ wrap(later.mean - ahead.mean, angles), angles)
        spread = conditional_cov(P, G, ahead, Q)
        cov = spread + G @ later.cov @ G.T

        learned = _learned_earlier(
            *lax.stop_gradient((learned, taught, P, ahead.slope, predicted.W))
        )
        earlier = Gaussian(mean, _most_accurate(cov, P, learned))
        beliefs = datum.about or (filtered, Gaussian(wrap(ahead.mean, angles), ahead.cov + Q))
        pair = Pairs(earlier, later, later.cov @ G.T, G, spread, *beliefs)
        held = Pairs(
            later,
            later,
            later.cov,
            jnp.eye(len(m), dtype=m.dtype),
            jnp.zeros_like(P),
            filtered,
            filtered,
        )
        return choose(datum.active, ((earlier, learned), pair), (carry, held))

    total, (states, taught, failed) = sweep(system, rule, series, keep, predict_tail=predict_tail)
    last = jax.tree.map(lambda x: x[series.rows() - 1], states)
    before = jax.tree.map(lambda x0, x: jnp.concatenate([x0[None], x[:-1]]), system.prior, states)
    nothing = _Learned(cholesky(lax.stop_gradient(last.cov)), jnp.zeros_like(last.cov))
    _, pairs = series.scan(
        back, (last, nothing), before, taught, predict_tail=predict_tail, reverse=True
    )
    return jax.tree.map(lambda x: jnp.where(failed.any(), jnp.nan, x), pairs), total, failed
