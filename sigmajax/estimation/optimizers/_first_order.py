"""Any optax optimiser, with a test of convergence."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import optax
from jax import Array, lax

from sigmajax._linalg import precision
from sigmajax._xla import Closure, choose
from sigmajax.estimation._status import Status, first_that_holds
from sigmajax.estimation.optimizers._loop import Iterate, Point

LBFGS = optax.lbfgs(memory_size=30)

_PATIENCE, _PATIENCE_AT_FAILURE = 10, 40
"""Idle iterations before giving up. Halving a step that fails takes more of them."""

_ROUNDINGS = 4
"""Units in the last place by which a sum over the measurements is taken to be off."""


class _State(NamedTuple):
    started: Array
    point: Point
    trial: Point
    trial_known: Array
    """Whether a line search has left the trial's value and gradient, which are blank otherwise."""
    inner: Any
    start_size: Array
    idle: Array
    """Iterations in a row that changed the value by no more than rounding does."""
    futile: Array
    """The idle iterations that tried to move. An optimiser may choose to wait, as by a schedule."""


class FirstOrder(NamedTuple):
    """Maximises by minimising the negative with `optimizer`, given so many `measurements`.

    Without the information, a standard error is guessed as a parameter's size over the square root
    of those. If the gradient is not `exact`, a line search is shown values made by integrating
    that gradient, so that the two cannot disagree.
    """

    optimizer: Any
    evaluate: Callable[[Array], Point]
    toward_bound: Callable[[Array], Array]
    tolerance: Array | float
    measurements: Array
    exact: bool = True

    def init(self, z: Array) -> _State:
        """The state whose first step evaluates z."""
        no, blank, inner = jnp.bool(False), _blank(z), self.optimizer.init(z)
        return _State(no, blank, blank, no, inner, jnp.abs(z), jnp.int32(0), jnp.int32(0))

    def step(self, state: _State) -> tuple[_State, Iterate]:
        """Evaluate the trial, and have the optimiser choose the next."""
        old, trial = state.point, state.trial
        new = lax.cond(state.trial_known, lambda: trial, lambda: self.evaluate(trial.z))
        point = choose(~state.started | new.finite(), new, old)
        halfway_back = _blank((old.z + new.z) / 2), jnp.bool(False), state.inner
        trial, known, inner = choose(new.finite(), self._propose(point, state.inner), halfway_back)

        rounding = _ROUNDINGS * precision(point.z.dtype) * (abs(point.value) + self.measurements)
        is_idle = state.started & (jnp.abs(point.value - old.value) <= rounding)
        tried = (new.z != old.z).any() | _holds_state(inner, "Linesearch")
        counts = (jnp.where(is_idle, x, 0) for x in (state.idle + 1, state.futile + tried))
        after = _State(jnp.bool(True), point, trial, known, inner, state.start_size, *counts)
        status = self._status(after, failed=~new.finite())
        status = first_that_holds({Status.BAD_START: ~state.started & ~new.finite()}, status)
        return after, Iterate(point.z, point.value, status)

    def _propose(self, point: Point, inner: Any) -> tuple[Point, Array, Any]:
        """The next trial, whether it has been evaluated, and the optimiser's own state."""
        update = optax.with_extra_args_support(self.optimizer).update
        updates, inner = update(-point.gradient, inner, point.z, **self._extras(point, inner))
        z = point.z + updates.astype(point.z.dtype)
        last = inner[-1] if type(inner) is tuple and inner else inner
        if self.exact and isinstance(last, optax.ScaleByZoomLinesearchState):
            trial = Point(z, -last.value.astype(z.dtype), -last.grad)
            return trial, trial.finite(), inner
        return _blank(z), jnp.bool(False), inner

    def _extras(self, point: Point, inner: Any) -> dict[str, Any]:
        """What an optimiser may ask for beside the gradient. `sam` takes only its own."""
        if _holds_state(inner, "SAM"):
            return {"grad_fn": lambda z, _: -self.evaluate(z).gradient}
        return {"value": -point.value, "grad": -point.gradient, "value_fn": self._loss_about(point)}

    def _status(self, state: _State, failed: Array) -> Array:
        z, gradient = state.point.z, state.point.gradient
        size = jnp.maximum(jnp.abs(z), state.start_size)
        size = jnp.where((self.toward_bound(z) != 0) | (size == 0), 1, size)
        distance = jnp.abs(gradient * size).max() / jnp.sqrt(self.measurements)
        patience = jnp.where(failed, _PATIENCE_AT_FAILURE, _PATIENCE)
        still = state.idle >= patience
        # Once the values cannot change any more, half the digits of the distance have to do.
        distance = jnp.where(still, jnp.minimum(distance, distance**2), distance)
        return first_that_holds(
            {
                Status.CONVERGED: distance <= self.tolerance,
                Status.NUMERICAL_FAILURE: still & failed,
                Status.STALLED: state.futile >= patience,
            }
        )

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


def _holds_state(state: Any, name: str) -> bool:
    """Whether an optimiser's state holds, at any depth, that of the method with this name."""

    def is_named(node: Any) -> bool:
        return type(node).__name__.endswith(f"{name}State")

    return any(map(is_named, jax.tree.leaves(state, is_named)))


def _refuse_the_unsuited(optimizer: Any, z: jax.ShapeDtypeStruct) -> None:
    state = jax.eval_shape(optimizer.init, z)
    for name, reason in _UNSUITED.items():
        if _holds_state(state, name):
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


def _blank(z: Array) -> Point:
    """A point that has yet to be evaluated."""
    return Point(z, jnp.zeros_like(z[0]), jnp.zeros_like(z))
