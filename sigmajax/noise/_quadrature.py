"""The mass, mean and variance of p(y | s) N(s; mu, S), for one measurement y.

The product may be far narrower than the prior, far out in its tail, cut off at a sharp edge, or
have two peaks. So the nodes follow its own level sets: climb to a peak, find where it has fallen by
given amounts, and put Gauss-Legendre nodes between those places. The nodes are then held fixed, so
the derivatives are the quadrature of the derivative, and are as smooth as the integral itself.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import precision
from sigmajax._xla import as_constant, branch, choose, while_loop

_Function: TypeAlias = Callable[[Array], Array]

_LEVELS = np.array([0.5, 1.5, 3.5, 7, 12, 18, 26, 36]) / 36
"""The falls that bound the panels of any product, as shares of the fall that rounding hides."""

_PRIOR_MARKS = np.array([-6, -4, -2.5, -1, 0, 1, 2.5, 4, 6])

_SERIES_DIGITS = 0.4
"""A share of the digits, for the prior's variance over the likelihood's. Below it a series in S is
more accurate than a quadrature, whose curvature is a difference that cancels."""


class Tilted(NamedTuple):
    """A prior N(mu, S) times a likelihood, with mean mu + S slope and variance S + S^2 curvature.

    `slope` and `curvature` are the derivatives of `log_mass` in mu, so they exist when S is 0.
    """

    log_mass: Array
    slope: Array
    curvature: Array
    variance: Array


def _slopes(function: _Function, x: Array) -> tuple[Array, Array]:
    return jax.value_and_grad(jax.grad(function))(x)


def _climb(height: _Function, start: Array, sd: Array) -> Array:
    """A peak near `start`, by Newton's method within a bracket that it first has to find."""

    def step(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, t, low, high, last = state
        slope, curvature = _slopes(height, t)
        outside = jnp.isnan(slope) | (height(t) == -np.inf)
        rising = jnp.where(outside, t < start, slope > 0)
        low, high = jnp.where(rising, t, low), jnp.where(rising, high, t)
        newton = jnp.where((curvature < 0) & ~outside, -slope / curvature, jnp.nan)
        quick = (low < t + newton) & (t + newton < high) & (jnp.abs(newton) < last / 2)
        stride = jnp.fmax(jnp.abs(newton), jnp.where(count > 0, 2 * last, sd / 100))
        slow = jnp.where(
            jnp.isfinite(high - low), (low + high) / 2 - t, jnp.where(rising, stride, -stride)
        )
        arrived = slope * newton < 1e-2
        move = jnp.where(quick | arrived, newton, slow)
        count = jnp.where(arrived | (t + move == t), 100, count + 1)
        return count, t + move, low, high, jnp.abs(move)

    far = jnp.full_like(start, np.inf)
    return while_loop(lambda state: state[0] < 100, step, (jnp.int32(0), start, -far, far, far))[1]


def _level_set(height: _Function, peak: Array, falls: np.ndarray, farthest: Array) -> Array:
    """(2, levels): where it has fallen by `falls` on each side, by bisecting the log distance."""
    top, sides = height(peak), np.array([[-1], [1]], peak.dtype)

    def halve(state: tuple[Array, ...]) -> tuple[Array, ...]:
        count, near, far, overshoot = state
        middle = jnp.sqrt(near) * jnp.sqrt(far)
        fall = top - jnp.vectorize(height)(peak + sides * middle)
        beyond = jnp.where(jnp.isnan(fall), np.inf, fall / falls)
        return count + 1, *choose(beyond < 1, (middle, far, overshoot), (near, middle, beyond))

    far = jnp.full((2, len(falls)), farthest)
    start = jnp.int32(0), far * jnp.finfo(far.dtype).eps, far, far + np.inf
    return peak + sides * while_loop(lambda s: (s[0] < 30) & (s[3] > 1.3).any(), halve, start)[2]


def _panels(marks: Array, order: int) -> tuple[Array, Array]:
    """Nodes and weights between marks that are in order."""
    nodes, weights = (x.astype(marks.dtype) for x in np.polynomial.legendre.leggauss(order))
    half = (marks[1:] - marks[:-1])[:, None] / 2
    return (marks[:-1, None] + half * (1 + nodes)).ravel(), (half * weights).ravel()


def _in_order(values: Array) -> Array:
    """Sorted by counting, since a sort would keep the filter from compiling to one kernel."""
    index = np.arange(len(values))
    before = (values < values[:, None]) | ((values == values[:, None]) & (index < index[:, None]))
    return jnp.where(before.sum(1) == index[:, None], values, 0).sum(1)


def _nodes(height: _Function, sd: Array, guess: Array | None) -> tuple[Array, Array]:
    """Offsets from mu, and their weights. Without a `guess` at a second peak there is only one."""
    depth, zero = -float(np.log(np.finfo(sd.dtype).eps)), jnp.zeros_like(sd)
    if guess is None:
        peak = _climb(height, zero, sd)
        left, right = _level_set(
            height, peak, np.full(1, depth, sd.dtype), sd * (2.1 * depth) ** 0.5
        )
        return _panels(jnp.concatenate([left, peak[None], right]), 24)

    def marks(start: Array) -> Array:
        peak = _climb(height, start, sd)
        farthest = jnp.abs(peak) + sd * (4 * depth) ** 0.5
        return jnp.append(
            _level_set(height, peak, (depth * _LEVELS).astype(sd.dtype), farthest), peak
        )

    guess = jnp.where(jnp.isfinite(height(guess)), guess, 0)
    found = jax.vmap(marks)(jnp.stack([jnp.where(jnp.isfinite(height(zero)), 0, guess), guess]))
    every = jnp.concatenate([found.ravel(), guess[None], sd * _PRIOR_MARKS.astype(sd.dtype)])
    t, weights = _panels(_in_order(every), 8)
    # Where there is no mass the density may be undefined, and its derivative must not be taken.
    heights = jax.vmap(height)(t)
    top = jnp.where(jnp.isfinite(heights), heights, -np.inf).max()
    alive = heights > top - 2 * depth
    return jnp.where(alive, t, jnp.where(heights == top, t, -np.inf).max()), weights * alive


def tilt(
    log_density: _Function,
    mu: Array,
    S: Array,
    guess: Array | None = None,
    kink: float | None = None,
) -> Tilted:
    """Take in a likelihood of the signal. It must be log-concave, or else peak near `guess`.

    `kink` is a signal at which it is not smooth, so that no series about mu reaches past it.
    """
    centre, sd = lax.stop_gradient((mu, jnp.sqrt(S)))

    def by_quadrature() -> Tilted:
        def height(t: Array) -> Array:
            return log_density(centre + t) - (t / sd) ** 2 / 2

        t, weights = as_constant(
            lambda: _nodes(height, sd, None if guess is None else guess - centre)
        )
        offsets = t + (centre - mu)
        logs = jax.vmap(log_density)(centre + t) - offsets**2 / (2 * S)
        top = lax.stop_gradient(logs.max())
        masses = weights * jnp.exp(logs - top)
        mass = masses.sum()
        shift = (masses * offsets).sum() / mass
        variance = (masses * (offsets - shift) ** 2).sum() / mass
        log_mass = top + jnp.log(mass * lax.rsqrt(2 * np.pi * S))
        return Tilted(log_mass, shift / S, (variance / S - 1) / S, variance)

    def by_series() -> Tilted:
        slope, curvature = _slopes(log_density, mu)
        return Tilted(
            log_density(mu) + S * (curvature + slope**2) / 2, slope, curvature, S + S**2 * curvature
        )

    def is_known() -> Array:
        """Whether the prior is so narrow that a quadrature would return only rounding error."""
        small = precision(S.dtype, _SERIES_DIGITS)
        slope, curvature = _slopes(log_density, centre)
        inside = jnp.zeros_like(sd) if guess is None else jnp.clip(guess - centre, -8 * sd, 8 * sd)
        values = jax.vmap(log_density)(centre + jnp.stack([0 * sd, -8 * sd, 8 * sd, inside]))
        level = jnp.abs(values - values[0]).max() < 16 * small**0.5
        if kink is not None:
            level &= jnp.abs(centre - kink) > 8 * sd
        return (S <= 0) | (level & (S * (slope**2 + jnp.abs(curvature)) < small))

    return branch(lax.stop_gradient(is_known()), by_series, by_quadrature)
