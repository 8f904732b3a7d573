"""What is asked of a constraint that ties several entries together."""

import abc
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._xla import compiled, to_host

TOLERATED = 1e-5
"""The share by which a start may miss an equality, as one that was rounded to float32 does."""


class Tie(abc.ABC):
    """A map to a block of entries from k coordinates, each of which is only bounded.

    The block is at its boundary where a coordinate is at a bound. The methods serve NumPy and JAX.
    """

    entries: np.ndarray
    """The block's places among all the entries."""
    fixed: np.ndarray
    """Which of them keep their start."""
    source: np.ndarray
    """For each, the place of the entry that it repeats, which may be its own."""
    free: np.ndarray
    """(k,), in order, the places of those that the coordinates stand for. Others may follow."""
    low: np.ndarray
    """(k,), the coordinates' bounds, with `high`."""
    high: np.ndarray
    is_open = False
    """Whether its boundary lies at infinity, where no single coordinate tells of it."""
    has_creases = False
    """Whether its boundary has edges that the coordinates do not follow."""

    def key(self) -> Hashable:
        """What tells it from another of the same shape, with the same entries fixed."""
        return type(self)

    @abc.abstractmethod
    def forward(self, coordinates: Array, given: Array) -> Array:
        """The block, with its fixed entries from `given`."""

    @abc.abstractmethod
    def inverse(self, block: Array) -> Array:
        """The coordinates of a block."""

    @abc.abstractmethod
    def jacobian(self, coordinates: Array, given: Array) -> Array:
        """The derivatives of `forward`, along a last axis."""

    def objection(self, block: np.ndarray) -> str | None:
        """For a start that it cannot take, what the start "must" do."""
        return None

    def held(self, coordinates: Array, at_bound: Array) -> Array:
        """The coordinates at a bound, and those that then no longer matter."""
        return at_bound

    def on_boundary(self, coordinates: Array, at_bound: Array, slopes: Array) -> Array:
        """The entries that have no standard error if those are `held`, given the `jacobian`."""
        return ((slopes != 0) & at_bound).any(-1)

    def flattening(self, coordinates: Array, directions: Array) -> Any:
        """If it `is_open`, how fast the log of the map's slope falls along each column."""
        return 0

    def boundary_curvature(self, coordinates: Array, gradient: Array) -> Any:
        """(k, k), what the information lacks where the `gradient` in z presses on the boundary."""
        return 0

    def describe(self, name: str, at_bound: np.ndarray) -> list[str]:
        """In words, where the block lies when these coordinates are at their bounds."""
        return []

    def obstacles(self, name: str, block: np.ndarray) -> list[str]:
        """In words, what of its own may have stopped a fit at this block."""
        return []


@compiled
def _evaluated(*args: Array, tie: "ByAutodiff", method: str) -> Any:
    return getattr(tie, method)(*map(jnp.asarray, args))


class ByAutodiff(Tie):
    """A tie whose two maps are written for JAX. Equal ones, as in a stack, share their code."""

    def __init__(self, entries: np.ndarray, fixed: np.ndarray, count: int) -> None:
        self.entries = self.source = entries
        self.fixed, self.free = fixed, entries[~fixed][:count]
        self.low, self.high = np.full(count, -np.inf), np.full(count, np.inf)

    def key(self) -> Hashable:
        return type(self), self.fixed.shape, self.fixed.tobytes()

    def __hash__(self) -> int:
        return hash(self.key())

    def __eq__(self, other: object) -> bool:
        return isinstance(other, ByAutodiff) and self.key() == other.key()

    @abc.abstractmethod
    def _forward(self, coordinates: Array, given: Array) -> Array: ...

    @abc.abstractmethod
    def _inverse(self, block: Array) -> Array: ...

    def _jacobian(self, coordinates: Array, given: Array) -> Array:
        return jax.jacfwd(self._forward)(coordinates, given)

    def _run(self, method: str, *args: Array) -> Any:
        return to_host(_evaluated(*args, tie=self, method=method))

    def forward(self, coordinates: Array, given: Array) -> Array:
        return self._run("_forward", coordinates, given)

    def inverse(self, block: Array) -> Array:
        return self._run("_inverse", block)

    def jacobian(self, coordinates: Array, given: Array) -> Array:
        return self._run("_jacobian", coordinates, given)


class Open(ByAutodiff):
    """A tie with no bounds on its coordinates, and no entries fixed unless all are.

    Towards its boundary the map flattens out, as the exponential does towards zero.
    """

    is_open = True

    @abc.abstractmethod
    def _flattening(self, coordinates: Array, directions: Array) -> Array: ...

    @abc.abstractmethod
    def _bend(self, coordinates: Array, gradient: Array) -> Array: ...

    def flattening(self, coordinates: Array, directions: Array) -> Array:
        return self._run("_flattening", coordinates, directions)

    def boundary_curvature(self, coordinates: Array, gradient: Array) -> Array:
        """The map's curvature, times the gradient in the entries, which does not vanish there."""
        return self._run("_bend", coordinates, gradient)
