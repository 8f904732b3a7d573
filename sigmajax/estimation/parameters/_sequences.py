"""The ties of entries that sum to 1, and of entries that increase."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._xla import namespace
from sigmajax.estimation.parameters._tie import TOLERATED, ByAutodiff


class Simplex(ByAutodiff):
    """Each coordinate is the share that an entry takes of what those before it have left.

    The last entry that is not fixed gets the rest. If it is the only one, it counts as fixed.
    """

    def __init__(self, entries: np.ndarray, fixed: np.ndarray) -> None:
        super().__init__(entries, fixed | ((~fixed).sum() == 1), max((~fixed).sum() - 1, 0))
        self.low[:], self.high[:] = 0, 1

    def _forward(self, coordinates: Array, given: Array) -> Array:
        left = (1 - given[self.fixed].sum()) * jnp.cumprod(jnp.append(1, 1 - coordinates))
        return given.at[~self.fixed].set(left * jnp.append(coordinates, 1))

    def _inverse(self, block: Array) -> Array:
        parts = block[~self.fixed]
        return (parts / jnp.cumsum(parts[::-1])[::-1])[:-1]

    def objection(self, block: np.ndarray) -> str | None:
        inside = (block[~self.fixed] > 0).all() and (block >= 0).all()
        if inside and abs(block.sum() - 1) < TOLERATED:
            return None
        return "be positive, or fixed at 0, and sum to 1"

    def _is_last(self, coordinates: Array, at_bound: Array) -> tuple[Array, Array]:
        """Which coordinates take all that is left, and which entries come after one that does."""
        xp, takes_all = namespace(coordinates, at_bound), at_bound & (coordinates > 0.5)
        return takes_all, xp.append(False, xp.cumsum(takes_all) > 0)

    def held(self, coordinates: Array, at_bound: Array) -> Array:
        return at_bound | self._is_last(coordinates, at_bound)[1][:-1]

    def on_boundary(self, coordinates: Array, at_bound: Array, slopes: Array) -> Array:
        """The entries that are 0, and one that is left alone by them."""
        xp, (takes_all, after) = namespace(at_bound), self._is_last(coordinates, at_bound)
        zero = after | xp.append(at_bound & ~takes_all, False)
        return ~self.fixed & (zero | ((~zero).sum() == 1))[np.cumsum(~self.fixed) - 1]


class Ordered(ByAutodiff):
    """Each coordinate is the gap to a neighbour or, between two fixed entries, a share of it.

    With none fixed, the first is the first entry itself.
    """

    def __init__(self, entries: np.ndarray, fixed: np.ndarray) -> None:
        super().__init__(entries, fixed, (~fixed).sum())
        places = np.arange(len(fixed))
        self._anchor = anchor = int(fixed.argmax())
        """The entry from which the others are reached, downwards and upwards."""
        self._neighbour = places + np.sign(anchor - places)
        self._next_fixed = [next((j for j in places[i:] if fixed[j]), None) for i in places]
        self._is_share = (places > anchor) & np.array([j is not None for j in self._next_fixed])
        self.low[:] = np.where(places == anchor, -np.inf, 0)[~fixed]
        self.high[:] = np.where(self._is_share, 1, np.inf)[~fixed]

    def _unit(self, i: int, x: Any) -> Any:
        """What the coordinate of entry i counts in."""
        if self._is_share[i]:
            return x[self._next_fixed[i]] - x[i - 1]
        return np.sign(i - self._anchor).astype(x[i].dtype)

    def _forward(self, coordinates: Array, given: Array) -> Array:
        x, own = list(given), dict(zip(np.flatnonzero(~self.fixed), coordinates, strict=True))
        for i in sorted(own, key=lambda i: abs(i - self._anchor)):
            x[i] = (
                own[i] if i == self._anchor else x[self._neighbour[i]] + own[i] * self._unit(i, x)
            )
        return jnp.stack(x)

    def _inverse(self, block: Array) -> Array:
        def coordinate(i: int) -> Array:
            gap = block[i] - block[self._neighbour[i]]
            return block[i] if i == self._anchor else gap / self._unit(i, block)

        return jnp.stack([coordinate(int(i)) for i in np.flatnonzero(~self.fixed)])

    def objection(self, block: np.ndarray) -> str | None:
        gaps, both_fixed = np.diff(block), self.fixed[1:] & self.fixed[:-1]
        return None if ((gaps > 0) | (both_fixed & (gaps == 0))).all() else "increase strictly"

    def _after_a_full_share(self, coordinates: Array, at_bound: Array) -> tuple[Array, Array]:
        """Which coordinates reach the next fixed entry, and which come after one that does."""
        full = at_bound & self._is_share[~self.fixed] & (coordinates > 0.5)
        run = np.cumsum(self.fixed)[~self.fixed]
        return full, (np.tril(run[:, None] == run, -1) & full).any(1)

    def held(self, coordinates: Array, at_bound: Array) -> Array:
        return at_bound | self._after_a_full_share(coordinates, at_bound)[1]

    def on_boundary(self, coordinates: Array, at_bound: Array, slopes: Array) -> Array:
        """The entries that have met a neighbour."""
        places = np.arange(len(self.fixed))[:, None]
        is_own, is_neighbour = (places == x[~self.fixed] for x in (places[:, 0], self._neighbour))
        closed = at_bound & ~self._after_a_full_share(coordinates, at_bound)[0]
        return ~self.fixed & ((is_own & at_bound) | (is_neighbour & closed)).any(1)
