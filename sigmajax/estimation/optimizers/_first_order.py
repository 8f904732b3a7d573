"""Any optax optimiser, with a test of convergence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from sigmajax._xla import Closure, choose
from sigmajax.estimation._status import Status, first_that_holds
from sigmajax.estimation.optimizers._run import Iterate, Point

LBFGS = optax.lbfgs(memory_size=30)

_PATIENCE = 10


class _State(NamedTuple):
    started: Array
    point: Point
    trial: Point
    """Its value and gradient are NaN unless the optimiser's line search left them."""
    inner: Any
    start_size: Array
    idle: Array
    """Iterations in a row that changed the value by no more than rounding does."""


class FirstOrder(NamedTuple):
    """Maximises by minimising the negative with `optimizer`, given so many `measurements`.

    Without the information, a standard error is guessed as a parameter's size over the square root
    of those. If the gradient is not `exact`, a line search is shown values made by integrating
    that gradient, so that the two cannot disagree.
    """

    optimizer: Any
    evaluate: Callable[[Array], Point]
    outward: Callable[[Array], Array]
    tolerance: Array | float
    measurements: Array
    exact: bool = True

    def init(self, z: Array) -> _State:
        """The state whose first step evaluates z."""
        blank, inner = _unknown(z), self.optimizer.init(z)
        return _State(jnp.bool(False), blank, blank, inner, jnp.abs(z), jnp.int32(0))

    def step(self, state: _State) -> tuple[_State, Iterate]:
        """Evaluate the trial, and have the optimiser choose the next."""
        old, trial = state.point, state.trial
        new = lax.cond(trial.finite(), lambda: trial, lambda: self.evaluate(trial.z))
        point = choose(~state.started | new.finite(), new, old)

        loss = {"value": -point.value, "grad": -point.gradient, "value_fn": self._loss_about(point)}
        update = optax.with_extra_args_support(self.optimizer).update
        updates, inner = update(-point.gradient, state.inner, point.z, **loss)
        ahead = point.z + updates.astype(point.z.dtype)
        proposed = _left_by_line_search(inner, ahead) if self.exact else _unknown(ahead)
        # After a step into failure, go half as far.
        trial, inner = choose(
            new.finite(), (proposed, inner), (_unknown((old.z + new.z) / 2), state.inner)
        )

        size = jnp.maximum(jnp.abs(point.z), state.start_size)
        size = jnp.where((self.outward(point.z) != 0) | (size == 0), 1, size)
        distance = jnp.abs(point.gradient * size).max() / jnp.sqrt(self.measurements)
        rounding = 4 * jnp.finfo(size.dtype).eps * (jnp.abs(point.value) + self.measurements)
        idle = jnp.where(jnp.abs(point.value - old.value) <= rounding, state.idle + 1, 0)
        still = idle >= _PATIENCE * jnp.where(new.finite(), 1, 4)
        status = first_that_holds(
            {
                Status.BAD_START: ~state.started & ~new.finite(),
                Status.CONVERGED: jnp.where(still, jnp.minimum(distance, distance**2), distance)
                <= self.tolerance,
                Status.NUMERICAL_FAILURE: still & ~new.finite(),
                Status.STALLED: still,
            }
        )
        state = _State(jnp.bool(True), point, trial, inner, state.start_size, idle)
        return state, Iterate(point.z, point.value, status)

    def _loss_about(self, point: Point) -> Callable[[Array], Array]:
        def loss(z: Array) -> Array:
            z = z.astype(point.z.dtype)  # A line search may widen it.
            new = self.evaluate(lax.stop_gradient(z))
            integrated = point.value + (point.gradient + new.gradient) @ (new.z - point.z) / 2
            value = new.value if self.exact else integrated
            return -jnp.where(new.finite(), value, -jnp.inf) - new.gradient @ (z - new.z)

        return loss


_UNSUITED = {
    "Lookahead": "optax.lookahead, which keeps two copies of the parameters",
    "MultiSteps": "optax.MultiSteps, which gathers minibatches where fit sees all the data at once",
    "Hutchinson": "optax.contrib.sophia, which needs second derivatives of the likelihood",
}


def _refuse_the_unsuited(optimizer: Any, z: jax.ShapeDtypeStruct) -> None:
    states = repr(jax.tree.structure(jax.eval_shape(optimizer.init, z)))
    for state, reason in _UNSUITED.items():
        if f"{state}State" in states:
            raise ValueError(
                f"optimizer cannot be {reason}. Pass a plain one such as optax.adam, or write the "
                "loop yourself around sj.log_likelihood."
            )


class Optax:
    """An optax optimiser as a static argument. Two are equal if their steps compute the same."""

    def __init__(self, optimizer: Any, z: jax.ShapeDtypeStruct) -> None:
        def one_step(z: Array) -> Any:
            def evaluate(z: Array) -> Point:
                return Point(z, z.sum(), z)

            method = FirstOrder(optimizer, evaluate, jnp.zeros_like, 0.0, z[0])
            return method.step(method.init(z))

        _refuse_the_unsuited(optimizer, z)
        self.optimizer = optimizer
        self._key = optimizer if optimizer is LBFGS else Closure.of(one_step, z).contents()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Optax) and self._key == other._key


def _unknown(z: Array) -> Point:
    """A point that has yet to be evaluated."""
    return Point(z, jnp.full_like(z[0], jnp.nan), jnp.full_like(z, jnp.nan))


def _left_by_line_search(inner: Any, z: Array) -> Point:
    """The evaluation at z, if the last thing that the optimiser did was to make it."""
    last = inner[-1] if type(inner) is tuple and inner else inner
    if isinstance(last, optax.ScaleByZoomLinesearchState):
        return Point(z, -last.value.astype(z.dtype), -last.grad)
    return _unknown(z)
