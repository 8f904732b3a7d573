"""What the iterative methods share: their record of a run, and its display."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax.estimation._status import RUNNING, Status


class Point(NamedTuple):
    """An objective, to be maximised, evaluated at z."""

    z: Array
    value: Array
    gradient: Array
    information: Array | None = None
    """A positive semi-definite stand-in for the negative Hessian."""

    def finite(self) -> Array:
        """Whether every part is."""
        return jnp.stack([jnp.isfinite(x).all() for x in jax.tree.leaves(self)]).all()


class Run(NamedTuple):
    """The iterates so far. Row 0 is the start, and the rows not yet reached are NaN."""

    path: Array
    values: Array
    iterations: Array
    status: Array

    @classmethod
    def begin(cls, z: Array, max_iterations: int) -> "Run":
        """A run that has not yet evaluated its start."""
        path = jnp.full((max_iterations + 1, len(z)), jnp.nan, z.dtype)
        return cls(path, path[:, 0], jnp.int32(-1), jnp.int32(RUNNING))

    def running(self) -> Array:
        """Whether to go on."""
        return self.status == RUNNING

    def record(
        self, z: Array, value: Array, stops: dict[Status, Array], progress: bool = False
    ) -> "Run":
        """Add an iterate, and stop for the first reason in `stops` that holds."""
        i = self.iterations + 1
        if progress:
            jax.debug.callback(_show, i, value)
        stops = {**stops, Status.MAX_ITERATIONS: i >= len(self.values) - 1}
        status = jnp.select(list(stops.values()), [jnp.int32(s) for s in stops], jnp.int32(RUNNING))
        return Run(self.path.at[i].set(z), self.values.at[i].set(value), i, status)

    def last(self) -> Array:
        """The latest iterate."""
        return self.path[self.iterations]


def _show(iteration: Array, value: Array) -> None:
    if iteration < 30 or iteration % 10 == 0:
        print(f"iteration {int(iteration):4d}   objective {float(value):.10g}", flush=True)
