"""Damped Fisher scoring: the optimiser for few parameters.

A step solves (information + damping * its diagonal) step = gradient, which no change of units
alters. A parameter with a bound moves on a log scale and by a limited factor a step. Its share of
the information shrinks with it, so that it is never too small to be pulled back. Near the optimum
a secant update corrects the information towards the true curvature, for fast final convergence.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._linalg import choose
from sigmajax._xla import while_loop
from sigmajax.estimation._status import Status
from sigmajax.estimation.optimizers._run import Point, Run

REACH = 2.0
"""The longest step in the logarithm of a bounded parameter."""


class _Damping(NamedTuple):
    level: Array
    growth: Array
    """What the next rejection multiplies the level by."""

    def after(self, ratio: Array) -> "_Damping":
        """The damping after a step that gained `ratio` times what was predicted.

        This is Nielsen's schedule, but quicker to let go, except straight after a rejection.
        """
        least = jnp.where(self.growth > 4, 1, 0.1)
        eased = self.level * jnp.maximum(least, 1 - (2 * ratio - 1) ** 3)
        raised = jnp.maximum(self.level, 1e-2) * self.growth
        return _Damping(
            jnp.where(ratio > 0, eased, raised), jnp.where(ratio > 0, 4, 2 * self.growth)
        )


class _State(NamedTuple):
    run: Run
    point: Point
    trial: Array
    predicted: Array
    """The gain that the quadratic model expects of the trial."""
    clamped: Array
    damping: _Damping
    correction: Array
    """What the secant updates have added to the information, scaled to its unit diagonal."""
    least: Array
    """The least gain that has been left to make, and `waited` the iterations since it halved."""
    waited: Array


def unit_scale(information: Array) -> Array:
    """The scale that gives a matrix a unit diagonal, or 0 where the diagonal is 0."""
    diagonal = jnp.abs(jnp.diagonal(information))
    return jnp.where(diagonal > jnp.finfo(diagonal.dtype).tiny, lax.rsqrt(diagonal), 0)


def flatness(dtype: jnp.dtype) -> float:
    """The eigenvalue below which a matrix of unit diagonal is flat as far as rounding can tell."""
    return float(jnp.finfo(dtype).eps) ** (2 / 3)


def positive_part(matrix: Array, flip: bool = False) -> Array:
    """A symmetric matrix with its negative eigenvalues dropped, or with `flip` made positive."""
    scale = unit_scale(matrix)
    values, vectors = jnp.linalg.eigh(scale[:, None] * matrix * scale)
    vectors *= jnp.sqrt(jnp.abs(jnp.diagonal(matrix)))[:, None]
    return vectors * (jnp.abs(values) if flip else jnp.maximum(values, 0)) @ vectors.T


def _bounded_step(A: Array, g: Array, low: Array, high: Array) -> tuple[Array, Array]:
    """Climb g's - s'As/2 within a box: head for the top, and clamp each entry that meets a side."""

    def advance(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        s, clamped, _ = state
        reduced = jnp.where(clamped[:, None] | clamped, jnp.eye(len(g), dtype=g.dtype), A)
        direction = jnp.linalg.solve(reduced, jnp.where(clamped, 0, g - A @ s))
        room = jnp.where(direction > 0, high - s, low - s) / direction
        room = jnp.where(clamped | (direction == 0), jnp.inf, room)
        blocked = room.min() < 1
        return (
            s + jnp.minimum(room.min(), 1) * direction,
            clamped | (blocked & (room == room.min())),
            blocked,
        )

    start = jnp.zeros_like(g), jnp.zeros_like(g, bool), jnp.ones_like(g[0], bool)
    return while_loop(lambda state: state[2], advance, start)[:2]


def propose(
    point: Point,
    outward: Array,
    damping: Array | float,
    correction: Array | float,
    inward: Array | float,
) -> tuple[Array, Array, Array]:
    """A step, its predicted gain and its clamped entries. `inward` limits moves from a bound."""
    assert point.information is not None
    scale = unit_scale(point.information)
    size = jnp.sqrt(jnp.diagonal(point.information))  # Of a unit step, in standard errors.
    A, g = scale[:, None] * point.information * scale + correction, scale * point.gradient
    out = jnp.where(size > jnp.finfo(g.dtype).eps, REACH / (1 + damping), 0) * size
    back = jnp.where(size > 0, inward / (1 + damping) * size, 0)
    low = jnp.select([outward < 0, outward > 0], [-out, -back], -jnp.inf)
    high = jnp.select([outward < 0, outward > 0], [back, out], jnp.inf)
    ridge = (damping + flatness(g.dtype)) * jnp.eye(len(g), dtype=g.dtype)
    s, clamped = _bounded_step(A + ridge, g, low, high)
    return scale * s, g @ s - s @ A @ s / 2, clamped


def _secant(correction: Array, old: Point, new: Point, clamped: Array) -> Array:
    """The BFGS update of information + correction, or no correction if that is not definite."""
    assert new.information is not None
    scale = jnp.where(clamped, 0, unit_scale(new.information))
    A = scale[:, None] * new.information * scale
    correction = jnp.where(clamped[:, None] | clamped, 0, correction)
    s = jnp.where(scale > 0, (new.z - old.z) / scale, 0)
    y, Bs = scale * (old.gradient - new.gradient), (A + correction) @ s
    correction += jnp.outer(y, y) / (y @ s) - jnp.outer(Bs, Bs) / (s @ Bs)
    margin = flatness(s.dtype) * jnp.eye(len(s), dtype=s.dtype)
    definite = jnp.isfinite(jnp.linalg.cholesky(0.99 * A + correction + margin)).all()
    return jnp.where(definite, correction, 0)


def maximize(
    evaluate: Callable[[Array], Point],
    z: Array,
    outward: Callable[[Array], Array],
    *,
    tolerance: Array | float,
    noise: Array,
    exact: bool = True,
    max_iterations: int,
    progress: bool = False,
) -> tuple[Run, Point]:
    """Climb until the next step is shorter than `tolerance` standard errors.

    A gain below `noise` is judged by the gradients at both ends of the step, which resolve what
    the values cannot. If the gradient is not `exact`, so is any gain below 1.
    """

    def iterate(state: _State) -> _State:
        old, new, starting = state.point, evaluate(state.trial), state.run.iterations < 0
        by_values = new.value - old.value
        by_gradients = (old.gradient + new.gradient) @ (new.z - old.z) / 2
        unresolved = (state.predicted < noise) & (jnp.abs(by_values) < 2 * noise)
        gain = jnp.where(unresolved if exact else state.predicted < 1, by_gradients, by_values)
        ratio = jnp.where(new.finite(), gain / state.predicted, -1)
        moved = starting | (ratio > 0)
        point = choose(moved, new, old)

        damping = choose(starting, state.damping, state.damping.after(ratio))
        near = ~starting & new.finite() & (state.predicted < 1)
        correction = jnp.where(near, _secant(state.correction, old, new, state.clamped), 0)
        assert point.information is not None
        # A parameter too small to matter may come back by more than the usual reach.
        inward = REACH + 0.4 * jnp.log(jnp.maximum(unit_scale(point.information), 1))
        # The plain step says how much is left to gain. The damped one is the step to try.
        (_, step), (left, predicted), (_, clamped) = jax.vmap(propose, (None, None, 0, 0, 0))(
            point,
            outward(point.z),
            jnp.stack([0 * damping.level, damping.level]),
            jnp.stack([0 * correction, correction]),
            jnp.stack([jnp.full_like(inward, jnp.inf), inward]),
        )

        halved = left < state.least / 2
        least = jnp.where(halved, left, state.least)
        waited = jnp.where(halved, 0, state.waited + 1)
        # A short step that loses far more than it should have gained has met a jump.
        cliff = (state.predicted < 1e-2) & (by_values < -100 * (jnp.abs(by_gradients) + noise))
        stuck = ~moved & (cliff | ~(state.predicted > 1e-5 * jnp.minimum(left, 1)))
        stops = {
            Status.BAD_START: starting & ~new.finite(),
            Status.CONVERGED: 2 * left <= tolerance**2,
            Status.PRECISION: (left < noise) & (stuck | (waited >= 10)),
            Status.STALLED: stuck,
        }
        run = state.run.record(point.z, point.value, stops, progress)
        trial = point.z + step
        return _State(run, point, trial, predicted, clamped, damping, correction, least, waited)

    zero, square = jnp.zeros_like(z[0]), jnp.zeros_like(jnp.outer(z, z))
    start = _State(
        run=Run.begin(z, max_iterations),
        point=Point(z, zero, z, square),
        trial=z,
        predicted=zero + 1,
        clamped=jnp.zeros_like(z, bool),
        damping=_Damping(zero + 1e-2, zero + 4),
        correction=square,
        least=zero + jnp.inf,
        waited=jnp.int32(0),
    )
    final = while_loop(lambda state: state.run.running(), iterate, start)
    return final.run, final.point
