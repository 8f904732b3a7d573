"""Many Gaussian measurements with independent noise, at a cost that is linear in their number.

The update is that of the signal's few factors. It takes all the entries at once where that keeps
its digits, and otherwise one after another.
"""

from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Belief, Noise, Signal
from sigmajax._linalg import (
    Factored,
    Gaussian,
    diagonal,
    log_det,
    log_norms,
    precision,
    root_or_zero,
    wrap,
)
from sigmajax._system import turns
from sigmajax._system.evidence import InTurn, Later, Told
from sigmajax._system.kalman import Estimate, GaussianMeasurement, GaussianUpdate
from sigmajax._system.measurement import Features, Hold
from sigmajax._system.turns import Entries, Gains
from sigmajax._xla import choose, tree_class, when_any
from sigmajax.noise._quadrature import Tilted
from sigmajax.rules._base import Rule, guarded

_LOST_DIGITS = 0.4
"""The share of the digits that may be lost by taking the entries at once: six in float64. They go
to an entry that alone tells some direction, or to factors that are told only in a sum."""


class _Conditioned(NamedTuple):
    state: Belief
    log_likelihood: Array
    log_norm: Array
    whitened: Array


def _at_once(x: Belief, h: Signal, v: Array, R: Array, interior: bool) -> tuple[_Conditioned, Any]:
    """The update, and whether it is sound.

    With unit factors e, the innovation over its noise is Y e plus unit noise. So e has the
    posterior precision M = I + Y'Y, and its mean solves a least-squares problem.
    """
    first, limit = len(h.signs or ()), 1 / precision(R.dtype, _LOST_DIGITS)
    k, Y = h.loadings.shape[1] - first, h.loadings
    if h.factors.A is None:
        L = h.factors.root
        regular = h.edge is None or ~h.edge.reached
    else:
        x, L = x.factored(k, None, None)
        Y = jnp.hstack([Y[:, :first], Y[:, first:] @ L[:k]])
        regular = interior or (diagonal(L) > 0).all()

    variances = (Y**2).sum(1)
    noisy = precision(R.dtype) ** 2 * variances < R
    R = jnp.where(noisy, R, 1)
    scale = lax.rsqrt(R)
    Y, v, signs = Y * scale[:, None], v * scale, np.array((h.signs or ()) + (1,) * k, R.dtype)
    M = np.diag(signs) + Y.T @ Y
    factor = Factored.with_signs(M, signs)
    e = (signs * (factor.W @ (v @ Y))) @ factor.W
    residual = v - Y @ e

    state = x.narrowed(L, e[first:], factor.W[first:, first:].T)
    log_norm = log_norms(R).sum() - log_det(factor.L) / 2
    term = log_norm - (residual @ residual + e @ (signs * e)) / 2
    apart = (limit * diagonal(factor.L) ** 2 > abs(diagonal(M))).all()

    def stands_alone(Y: Array, W: Array) -> Array:
        """Whether some entry's leverage is nearly 1. Only a very precise one's can be."""
        return (((Y @ W.T) ** 2).sum(1) > 1 - 1 / limit).any().astype(R.dtype)

    precise = (variances > limit * R).any()
    apart &= when_any(precise, stands_alone, *lax.stop_gradient((Y, factor.W))) == 0
    return _Conditioned(
        state, term, log_norm, jnp.append(residual, e)
    ), regular & noisy.all() & apart


def _take_in_turn(x: Belief, h: Signal, v: Array, R: Array) -> tuple[Belief, Entries]:
    """The belief about the factors and states. An entry whose variance is only rounding fails."""

    def step(joint: Belief, entry: Any, v: Array, R: Array, least: Array) -> tuple[Belief, Entries]:
        def tilt(mu: Array, S: Array) -> Tilted:
            total = jnp.where(least < S + R, S + R, jnp.nan)
            slope = (v - mu) / total
            return Tilted(log_norms(total) - slope * (v - mu) / 2, slope, -1 / total, S * R / total)

        after, found = turns.take_in(joint, entry, tilt)
        return after.without_rounding(jnp.where(R == 0, joint.variances(), 0)), found

    joint, entries = turns.start(x, replace(h, mean=0 * v))
    sizes = abs(entries[1]) @ jnp.sqrt(abs(lax.stop_gradient(joint.variances())))
    return turns.scan(step, joint, entries, v, R, x.resolution() * sizes**2)


def _in_turn(x: Belief, h: Signal, v: Array, R: Array) -> _Conditioned:
    def run(h: Signal) -> tuple[Belief, Entries]:
        joint, entries = _take_in_turn(x, h, v, R)
        return x.without_signal(joint, h.factors), entries

    state, (mu, S, tilted) = h.through(run)
    whitened = jnp.pad((v - mu) * lax.rsqrt(S + R), (0, h.loadings.shape[1]))
    return _Conditioned(state, tilted.log_mass.sum(), log_norms(S + R).sum(), whitened)


def features_of(x: Belief, h: Signal, v: Array, R: Array, hold: Hold) -> Features:
    """With S = R + B C B', the term tr(S^-1 dS S^-1 dS) is minus the sum of dS times d(S^-1).

    That needs only the diagonal of S^-1, and its product with B.
    """
    gains = Gains.of(x, h, _take_in_turn(x, h, v, R)[1].tilted)
    held, B, C = hold((gains, h.loadings, h.factors.cov))
    of_mean = held.innovations(v[:, None])[1][:, 0] * jnp.sqrt(held.weights)
    of_S = jnp.append(R, 2 * h.loadings @ C + B @ h.factors.cov)
    return Features(of_mean, of_S, -jnp.append(gains.precisions(), gains.solve(B)) / 2)


@tree_class
class FactorUpdate(GaussianUpdate):
    """R is a vector. What asks for each entry's own innovation takes them in turn, anew."""

    signal: Signal
    h: Signal
    conditioned: _Conditioned

    @property
    def noise(self) -> Array:
        """R, with unit noise for the entries that are missing."""
        return jnp.where(self.observed, self.R, 1)

    @property
    def y(self) -> Gaussian:
        mean, cov = self.signal.plain()
        return Gaussian(mean, cov + jnp.diag(self.R))

    def entries(self) -> Entries:
        """Each entry given those before it."""
        return self.h.through(lambda h: _take_in_turn(self.prior, h, self.v, self.noise)[1])

    def regression(self) -> Any:
        return self.h.regression()

    def whitened(self) -> tuple[Array, Array]:
        return self.conditioned.whitened, self.conditioned.log_norm

    def standardized(self) -> Array:
        mu, S, _ = self.entries()
        return (self.v - mu) * lax.rsqrt(S + self.noise)

    def is_singular(self) -> Array:
        return jnp.isnan(self.entries().tilted.curvature).any()

    def spreads(self) -> tuple[Array, Array, Array]:
        precisions = -self.entries().tilted.curvature
        return -jnp.log(precisions), precisions, self.h.variances()

    def features(self, hold: Hold) -> Features:
        return features_of(self.prior, self.h.widened(), self.v, self.noise, hold)

    def evidence(self, H: Array, definite: bool) -> InTurn:
        ones = jnp.ones_like(self.v)
        told = Told(self.noise, self.v, 0 * ones, ones, 0 * ones)
        return InTurn.of(self.prior, self.h, H, definite, self.entries().tilted, told)

    def given_later(self, later: Later) -> Estimate:
        tilted, n = self.entries().tilted, len(self.prior.mean)

        def solved(h: Signal) -> tuple[Array, Array, Array]:
            gains, nothing = (
                Gains.of(self.prior, h, tilted),
                jnp.zeros((len(self.v), n), h.mean.dtype),
            )
            K = gains.transposed(nothing, np.eye(gains.gains.shape[1], dtype=h.mean.dtype)[:, -n:])
            return gains.transposed(tilted.slope[:, None])[:, 0], gains.precisions(), K.T

        pull, precisions, K = self.h.through(solved)
        R = jnp.where(self.observed, self.R, 0)
        shift, fall = later(-K * R)
        return Estimate(R * pull + shift, R**2 * precisions + fall)

    def information(self, H: Array, residual: Array) -> tuple[Array, Array]:
        """By Woodbury's identity, for what the regression leaves over."""
        signs, n = np.array(self.h.signs, H.dtype), H.shape[1]
        G = jnp.column_stack([self.h.leftover()[0], H, residual])
        M, q = G.T / self.noise @ G, len(signs)
        if q:
            known = Factored.with_signs(np.diag(signs) + M[:q, :q], signs).W @ M[:q, q:]
            M = M[q:, q:] - known.T * signs @ known
        return M[:n, n], M[:n, :n]


@tree_class
class Independent(GaussianMeasurement):
    """y = h(x) + N(0, diag(R)). Under a rule with more points than entries, it is as any other."""

    def update(self, rule: Rule, x: Belief) -> GaussianUpdate:
        signal, R = rule._signal(self.h, x), self.R.mean(rule, x)
        if signal is None:
            return self.by_kalman(rule, x, rule._moments(self.h, x), Noise(jnp.diag(R)))
        h = signal.where(self.observed)
        v, noise = wrap(self.y - h.mean, self.h.angles), jnp.where(self.observed, R, 1)

        found, sound = _at_once(x, h, v, noise, self.h.interior)
        found = choose(sound, found, when_any(~sound, _in_turn, x, h, v, noise))
        missing = (~self.observed).sum().astype(R.dtype) * log_norms(np.ones((), R.dtype))
        found = found._replace(log_norm=found.log_norm - missing)
        state = guarded(rule, self.h, found.state.wrapped(self.state_angles), len(x.mean))

        finite = jnp.isfinite((state.mean + state.variances()).sum())
        term = jnp.where(finite, found.log_likelihood - missing, jnp.nan)
        return FactorUpdate(x, signal, R, self.observed, h, state, term, v, found)

    def log_density(self, x: Array) -> tuple[Array, Array]:
        R, v = self.gaussian_block(x), self.residual(self.h(x))
        return jnp.where(self.observed, log_norms(R) - v**2 / (2 * R), 0).sum(), (R == 0).any()

    def draw(self, x: Array, unit: Array, key: Array) -> Array:
        return self.h(x) + root_or_zero(self.R.at(x)) * unit
