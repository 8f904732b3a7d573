"""What is asked of a constraint that ties several entries together."""

import abc
from typing import Any

import numpy as np
from jax import Array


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
    """(k,), in order, the places of those that the coordinates stand for."""
    low: np.ndarray
    """(k,), the coordinates' bounds, with `high`."""
    high: np.ndarray

    @abc.abstractmethod
    def forward(self, coordinates: Array, given: Array) -> Array:
        """The block, with its fixed entries from `given`."""

    @abc.abstractmethod
    def inverse(self, block: Array) -> Array:
        """The coordinates of a block."""

    @abc.abstractmethod
    def jacobian(self, coordinates: Array) -> Array:
        """The derivatives of `forward`, along a last axis."""

    def held_with(self) -> np.ndarray:
        """For each coordinate, the one at whose bound it no longer matters, or else itself."""
        return np.arange(len(self.free))

    def boundary_curvature(self, coordinates: Array, gradient: Array) -> Any:
        """(k, k), what the information lacks where the `gradient` in z presses on the boundary."""
        return 0

    def describe(self, name: str, at_bound: np.ndarray) -> list[str]:
        """In words, where the block lies when these coordinates are at their bounds."""
        return []
