"""The loop that drives every optimiser, and its record of a run."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax import Array

from sigmajax._xla import assign, doing, is_traced, namespace, to_host, while_loop
from sigmajax.estimation._status import RUNNING, Status, first_that_holds

_State = TypeVar("_State")

_SHOWN_IN_FULL, _SHOWN_EVERY = 30, 10
"""Iterations. `progress` shows every one of a usual fit, and thins out a long one."""


class Point(NamedTuple):
    """An objective, to be maximised, evaluated at z."""

    z: Array
    value: Array
    gradient: Array
    information: Array | None = None
    """A positive semi-definite stand-in for the negative Hessian."""
    inaccurate: Any = False
    """Whether the objective doubts its own value. An optimiser only carries this along."""

    def finite(self) -> Array:
        """Whether every part is."""
        xp = namespace(self)
        return xp.stack([xp.isfinite(x).all() for x in self if x is not None]).all()

    def without(self, held: Array) -> "Point":
        """This point of an objective that does not depend on the `held` entries."""
        assert self.information is not None
        free = ~held
        information = self.information * free * free[:, None]
        return self._replace(gradient=self.gradient * free, information=information)


class Iterate(NamedTuple):
    """What a step reports: where the optimiser now stands, and whether it has stopped."""

    z: Array
    value: Array
    status: Array


class Run(NamedTuple):
    """The iterates so far. Row 0 is the start, and the rows not yet reached are NaN."""

    path: Array
    values: Array
    iterations: Array
    status: Array

    @classmethod
    def begin(cls, z: Array, max_iterations: int) -> "Run":
        """A run that has not yet evaluated its start."""
        xp, rows = namespace(z), max_iterations + 1
        path, values = (xp.full(shape, np.nan, z.dtype) for shape in ((rows, len(z)), rows))
        return cls(path, values, xp.int32(-1), xp.int32(RUNNING))

    def started(self) -> Array:
        """Whether the start has been recorded."""
        return self.iterations >= 0

    def record(self, new: Iterate, progress: bool) -> "Run":
        """Add an iterate. One that reports a failure repeats the last, and takes its row."""
        failed = (new.status == Status.NUMERICAL_FAILURE) | (new.status == Status.BAD_START)
        i = self.iterations + (~failed | ~self.started())
        if progress:
            jax.debug.callback(_show, i, new.value) if is_traced(i) else _show(i, new.value)
        full = (new.status == RUNNING) & (i >= len(self.values) - 1)
        status = first_that_holds({Status.MAX_ITERATIONS: full}, new.status)
        return Run(assign(self.path, i, new.z), assign(self.values, i, new.value), i, status)

    def last(self) -> Array:
        """The latest iterate."""
        return self.path[self.iterations]


def run_optimizer(
    step: Callable[[_State], tuple[_State, Iterate]],
    state: _State,
    run: Run,
    progress: bool = False,
) -> tuple[_State, Run]:
    """Step until the optimiser stops or the record is full.

    In an eager call this is a Python loop, which Ctrl-C interrupts. Otherwise it is XLA's.
    """

    def iterate(both: tuple[_State, Run]) -> tuple[_State, Run]:
        state, run = both
        with doing("tracing" if is_traced(run.iterations) else f"iteration {run.iterations + 1}"):
            state, new = step(state)
            return state, run.record(to_host(new), progress)

    return while_loop(lambda both: both[1].status == RUNNING, iterate, (state, run))


def _show(iteration: Array, value: Array) -> None:
    if iteration < _SHOWN_IN_FULL or iteration % _SHOWN_EVERY == 0:
        print(f"iteration {int(iteration):4d}   objective {float(value):.10g}", flush=True)
