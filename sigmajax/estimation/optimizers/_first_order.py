"""Drive an optax optimiser to convergence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import optax
from jax import Array, lax

from sigmajax._linalg import choose
from sigmajax._xla import while_loop
from sigmajax.estimation._status import Status
from sigmajax.estimation.optimizers._run import Point, Run

LBFGS = optax.lbfgs(memory_size=30)

_PATIENCE = 10


class _State(NamedTuple):
    run: Run
    point: Point
    trial: Point
    """Its value and gradient are NaN unless the optimiser's line search left them."""
    inner: Any
    idle: Array
    """Iterations in a row that changed the value by no more than rounding does."""


def descend(
    optimizer: Any,
    evaluate: Callable[[Array], Point],
    z: Array,
    outward: Callable[[Array], Array],
    *,
    count: Array,
    tolerance: Array | float,
    exact: bool = True,
    max_iterations: int,
    progress: bool = False,
) -> tuple[Run, Point]:
    """Maximise by minimising the negative with `optimizer`, given `count` measurements.

    Without the information, a standard error is guessed as a parameter's size over the square root
    of `count`. If the gradient is not `exact`, a line search is shown values made by integrating
    that gradient, so that the two cannot disagree.
    """
    optimizer, start_size = optax.with_extra_args_support(optimizer), jnp.abs(z)

    def loss_about(point: Point) -> Callable[[Array], Array]:
        def loss(z: Array) -> Array:
            z = z.astype(point.z.dtype)  # A line search may widen it.
            new = evaluate(lax.stop_gradient(z))
            integrated = point.value + (point.gradient + new.gradient) @ (new.z - point.z) / 2
            value = new.value if exact else integrated
            return -jnp.where(new.finite(), value, -jnp.inf) - new.gradient @ (z - new.z)

        return loss

    def iterate(state: _State) -> _State:
        old, trial, starting = state.point, state.trial, state.run.iterations < 0
        new = lax.cond(trial.finite(), lambda: trial, lambda: evaluate(trial.z))
        point = choose(starting | new.finite(), new, old)

        loss = {"value": -point.value, "grad": -point.gradient, "value_fn": loss_about(point)}
        updates, inner = optimizer.update(-point.gradient, state.inner, point.z, **loss)
        ahead = point.z + updates.astype(z.dtype)
        proposed = _left_by_line_search(inner, ahead) if exact else _unknown(ahead)
        # After a step into failure, go half as far.
        trial, inner = choose(
            new.finite(), (proposed, inner), (_unknown((old.z + new.z) / 2), state.inner)
        )

        size = jnp.maximum(jnp.abs(point.z), start_size)
        size = jnp.where((outward(point.z) != 0) | (size == 0), 1, size)
        distance = jnp.abs(point.gradient * size).max() / jnp.sqrt(count)
        rounding = 4 * jnp.finfo(z.dtype).eps * (jnp.abs(point.value) + count)
        idle = jnp.where(jnp.abs(point.value - old.value) <= rounding, state.idle + 1, 0)
        still = idle >= _PATIENCE * jnp.where(new.finite(), 1, 4)
        stops = {
            Status.BAD_START: starting & ~new.finite(),
            Status.CONVERGED: (distance <= tolerance) | (still & (distance**2 <= tolerance)),
            Status.NUMERICAL_FAILURE: still & ~new.finite(),
            Status.STALLED: still,
        }
        run = state.run.record(point.z, point.value, stops, progress)
        return _State(run, point, trial, inner, idle)

    start = _State(
        Run.begin(z, max_iterations), _unknown(z), _unknown(z), optimizer.init(z), jnp.int32(0)
    )
    final = while_loop(lambda state: state.run.running(), iterate, start)
    return final.run, final.point


def _unknown(z: Array) -> Point:
    """A point that has yet to be evaluated."""
    return Point(z, jnp.full_like(z[0], jnp.nan), jnp.full_like(z, jnp.nan))


def _left_by_line_search(inner: Any, z: Array) -> Point:
    """The evaluation at z, if the last thing that the optimiser did was to make it."""
    last = inner[-1] if type(inner) is tuple and inner else inner
    if isinstance(last, optax.ScaleByZoomLinesearchState):
        return Point(z, -last.value.astype(z.dtype), -last.grad)
    return _unknown(z)
