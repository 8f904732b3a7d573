"""The map between a user's parameters and the unconstrained vector z that an optimiser moves.

`Bounds` take z to coordinates. Those are the free entries themselves, except where a `Tie` makes a
block of entries from them.
"""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from sigmajax._problem.arguments import with_fields
from sigmajax._xla import assign, is_traced, namespace, or_nan, to_host
from sigmajax.estimation.parameters._bounds import Bounds
from sigmajax.estimation.parameters._constraints import Constraint, covariance
from sigmajax.estimation.parameters._matching import label, leaf_paths, match

_FLAGS = bool, np.bool, np.ndarray, jax.Array

_KINDS = (
    "sj.positive, sj.interval(low, high), sj.covariance, sj.simplex, sj.ordered, sj.stable or "
    "sj.constraint(forward, inverse)"
)

_FROM_NUMPYRO = (
    " For NumPyro's constraint c, take its bijection t = numpyro.distributions.biject_to(c), and "
    "pass sj.constraint(t, t.inv)."
)

_STORED = "_structure", "_paths", "_shapes", "_entries", "low", "high", "fixed", "blocks"
"""What a pickle holds. The rest follows from it."""


@jax.tree_util.register_static
class Layout:
    """The bounds and roles of the parameters' entries, in the order of `ravel_pytree`."""

    def __init__(self, params: Any, constraints: list[Any], fixed: Any) -> None:
        """Later trees in `constraints` override earlier ones."""
        leaves = jax.tree.leaves(params)
        self._structure: Any = jax.tree.structure(params)
        self._paths, self._shapes = leaf_paths(params), [leaf.shape for leaf in leaves]
        size = sum(leaf.size for leaf in leaves)
        ends = np.cumsum([leaf.size for leaf in leaves], dtype=int)
        self._entries = [
            np.arange(end - x.size, end).reshape(x.shape)
            for x, end in zip(leaves, ends, strict=True)
        ]
        self.low, self.high = np.full(size, -np.inf), np.full(size, np.inf)
        self.fixed = np.zeros(size, bool)
        self.blocks: list[tuple[Constraint, np.ndarray]] = []
        """The entries that are tied together, with their constraints."""

        for i, index, mask in match("fixed", fixed, params, _FLAGS):
            self._fix(i, index, mask)
        for spec in constraints:
            for i, index, constraint in match("constraints", spec, params, Constraint):
                self._constrain(i, index, constraint)
        for constraint, block in self.blocks:
            constraint._check_fixed(self._name_of(block), self.fixed[block])
        self._join()
        if not len(self.free):
            raise ValueError("params has nothing to estimate: it is empty, or all of it is fixed.")

    def _join(self) -> None:
        """Give each free entry its place in z."""
        ties = [constraint._tie(block, self.fixed[block]) for constraint, block in self.blocks]
        self.source = np.arange(len(self.fixed))
        """The entry that each one repeats: itself, or its mirror image in a covariance."""
        is_free, low, high = ~self.fixed, self.low.copy(), self.high.copy()
        for tie in ties:
            self.fixed[tie.entries], self.source[tie.entries] = tie.fixed, tie.source
            is_free[tie.entries] = np.isin(tie.entries, tie.free)
            low[tie.free], high[tie.free] = tie.low, tie.high
        self.free = np.flatnonzero(is_free)
        self.estimated = np.flatnonzero(~self.fixed & (self.source == np.arange(len(self.fixed))))
        """The free entries, and those that follow from them without repeating one."""
        self._ties = [(tie, np.searchsorted(self.free, tie.free)) for tie in ties if len(tie.free)]
        """Each with the places of its coordinates in z."""
        self.bounds = Bounds(low[self.free], high[self.free])
        self.own_bounds = Bounds(self.low[self.estimated], self.high[self.estimated])
        """Those of the estimated entries, where `bounds` are those of the coordinates."""
        arrays = self.low, self.high, self.fixed, *(block for _, block in self.blocks)
        kinds = tuple(tie.key() for tie in ties)
        self._key = self._structure, tuple(self._shapes), kinds, *(a.tobytes() for a in arrays)

    def __getstate__(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in _STORED}

    def __setstate__(self, state: dict[str, Any]) -> None:
        if "blocks" not in state:  # Up to version 0.2, all were covariances.
            state["blocks"] = [(covariance, block) for block in state["_matrices"].values()]
        vars(self).update({name: state[name] for name in _STORED}, fixed=state["fixed"].copy())
        self._join()

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Layout) and self._key == other._key

    def _fix(self, i: int, index: Any, mask: Any) -> None:
        entries, name = self._entries[i][index], label(self._paths[i])
        if any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(mask)):
            raise TypeError(f"fixed for {name!r} must be known before the run: use a NumPy mask.")
        mask = np.asarray(mask)
        if mask.dtype != bool or mask.shape not in ((), entries.shape):
            raise ValueError(
                f"fixed for {name!r} must be True or a boolean mask of shape {entries.shape}, got "
                f"{mask.dtype} of shape {mask.shape}. The fixed values themselves go in params."
            )
        self.fixed[entries] = mask

    def _constrain(self, i: int, index: Any, constraint: Any) -> None:
        entries, name = self._entries[i][index], label(self._paths[i])
        if not isinstance(constraint, Constraint):
            raise TypeError(
                f"constraints for {name!r} must be {_KINDS}, got {constraint!r}."
                + _FROM_NUMPYRO * type(constraint).__module__.startswith("numpyro")
            )
        blocks, bounded = constraint._blocks(name, entries)
        self.blocks = [old for old in self.blocks if not np.isin(old[1], entries).any()]
        self.blocks += [(constraint, block) for block in blocks]
        if not {np.shape(constraint.low), np.shape(constraint.high)} <= {(), bounded.shape}:
            raise ValueError(
                f"constraints: the bounds of {name!r} must be numbers or have shape "
                f"{bounded.shape}, got {constraint}."
            )
        self.low[bounded], self.high[bounded] = constraint._bounds(bounded.shape)

    def names(self) -> list[str]:
        """A name for each entry."""
        pairs = zip(self._paths, self._shapes, strict=True)
        return [label(path, index) for path, shape in pairs for index in np.ndindex(shape)]

    def _leaf_of(self, block: np.ndarray) -> int:
        return next(i for i, entries in enumerate(self._entries) if block.flat[0] in entries)

    def _name_of(self, block: np.ndarray) -> str:
        """The name of a block, which may be one of a stack."""
        i = self._leaf_of(block)
        index = np.argwhere(self._entries[i] == block.flat[0])[
            0, : self._entries[i].ndim - block.ndim
        ]
        return label(self._paths[i], tuple(index))

    def unflatten(self, vector: Any) -> Any:
        """A value for each entry, along the last axis, shaped like the parameters."""
        return self._structure.unflatten([vector[..., entries] for entries in self._entries])

    def check_start(self, params: Any) -> None:
        """Refuse a start outside its bounds, as far as its values are known."""
        leaves = jax.tree.leaves(params)
        for tie, _ in self._ties:
            i = self._leaf_of(tie.entries)
            if is_traced(leaves[i]):
                continue
            block = np.ravel(np.asarray(leaves[i]))[tie.entries - self._entries[i].flat[0]]
            with jax.ensure_compile_time_eval():
                objection = tie.objection(block)
            if objection:
                name = self._name_of(tie.entries)
                raise ValueError(f"params: the start of {name!r} must {objection}. Got {block}.")
        for path, entries, leaf in zip(self._paths, self._entries, leaves, strict=True):
            if isinstance(leaf, jax.core.Tracer) or self.fixed[entries].all():
                continue
            value, low, high = np.asarray(leaf), self.low[entries], self.high[entries]
            outside = ~((low < value) & (value < high) | self.fixed[entries])
            if outside.any():
                index = tuple(np.argwhere(outside)[0])
                raise ValueError(
                    f"params: the start of {label(path, index)!r} must lie strictly inside its "
                    f"constraint ({low[index]:g}, {high[index]:g}), got {value[index]:g}. Start "
                    "inside, or name it in `fixed`."
                )

    def held(self) -> tuple[bool, ...]:
        """For each leaf, whether all of it is fixed."""
        return tuple(bool(self.fixed[entries].all()) for entries in self._entries)

    def to_free(self, vector: Array) -> Array:
        """The z at which the entries have these values."""
        coordinates = vector[self.free]
        for tie, places in self._ties:
            coordinates = assign(coordinates, places, tie.inverse(vector[tie.entries]))
        return self.bounds.to_free(coordinates)

    def to_vector(self, z: Array, given: Array) -> Array:
        """The value of every entry at z. The fixed ones come from `given`."""
        coordinates = self.bounds.from_free(z)[0]
        vector = assign(namespace(z, given).array(given), self.free, coordinates)
        for tie, places in self._ties:
            block = tie.forward(coordinates[places], given[tie.entries])
            vector = assign(vector, tie.entries, block)
        return vector

    def to_vectors(self, path: Array, rows: Any, given: Array) -> Array:
        """`to_vector` of at least the first `rows` of a path. The others may be NaN."""
        if is_traced(path):
            return jax.vmap(self.to_vector, (0, None))(path, given)
        vectors = np.full((len(path), len(given)), np.nan, given.dtype)
        return assign(vectors, slice(rows), [self.to_vector(z, given) for z in path[:rows]])

    def jacobian(self, z: Array, given: Array) -> Array:
        """The derivatives (entries, p) of `to_vector`."""
        coordinates, slopes = self.bounds.from_free(z)
        J = namespace(z).where(np.arange(len(self.fixed))[:, None] == self.free, slopes, 0)
        for tie, places in self._ties:
            block = tie.jacobian(coordinates[places], given[tie.entries]) * slopes[places]
            J = assign(J, (tie.entries[..., None], places), block)
        return J

    def to_free_directions(self, z: Array, given: Array, directions: Array) -> Array:
        """The changes (p, k) of z that give these changes (entries, k) of the entries."""
        jacobian, xp = self.jacobian(z, given)[self.estimated], namespace(z, directions)
        scale = xp.abs(jacobian).max(1, keepdims=True)
        scale = xp.where(scale > 0, scale, 1)
        inverse = or_nan("pinv", jacobian / scale)
        return xp.nan_to_num(inverse @ (directions[self.estimated] / scale))

    def held_with(self, z: Array, at_bound: Array) -> Array:
        """These entries of z, and those that no longer matter when they are at their bounds."""
        coordinates, held = self.bounds.from_free(z)[0], at_bound.copy()
        for tie, places in self._ties:
            held = assign(held, places, tie.held(coordinates[places], at_bound[places]))
        return held

    def on_boundary(self, z: Array, held: Array, jacobian: Array) -> Array:
        """The entries that have no standard error if these entries of z are held."""
        coordinates, flags = self.bounds.from_free(z)[0], ((jacobian != 0) & held).any(1)
        for tie, places in self._ties:
            slopes = jacobian[tie.entries[..., None], places]
            own = tie.on_boundary(coordinates[places], held[places], slopes)
            flags = assign(flags, tie.entries, own)
        return flags

    @property
    def is_tied(self) -> np.ndarray:
        """For each estimated entry, whether it belongs to a block."""
        return np.isin(self.estimated, [i for tie, _ in self._ties for i in tie.entries.flat])

    @property
    def creased(self) -> np.ndarray:
        """The places of the entries whose tie `has_creases`."""
        return np.array([i for tie, _ in self._ties if tie.has_creases for i in tie.free], int)

    @property
    def is_open(self) -> np.ndarray:
        """For each entry of z, whether it belongs to a tie that `is_open`."""
        places = [i for tie, own in self._ties if tie.is_open for i in own]
        return np.isin(np.arange(len(self.free)), places)

    def flattening(self, z: Array, directions: Array) -> Any:
        """Along each of the columns (p, k), how fast the open ties near their boundaries."""
        return sum(tie.flattening(z[places], directions[places]) for tie, places in self._ties)

    def boundary_curvature(self, z: Array, gradient: Array) -> Any:
        """What the information in z lacks where a block presses against its boundary."""
        if not self._ties:
            return 0
        coordinates, curvature = self.bounds.from_free(z)[0], np.zeros((len(z),) * 2, z.dtype)
        for tie, places in self._ties:
            block = tie.boundary_curvature(coordinates[places], gradient[places])
            curvature = assign(curvature, np.ix_(places, places), block)
        return curvature

    def describe(self, at_bound: np.ndarray) -> Iterator[str]:
        """In words, where the blocks lie when these entries of z are at their bounds."""
        for tie, places in self._ties:
            yield from tie.describe(self._name_of(tie.entries), at_bound[places])

    def obstacles(self, values: np.ndarray) -> Iterator[str]:
        """In words, what of the ties' own may have stopped a fit at these entries."""
        for tie, _ in self._ties:
            yield from tie.obstacles(self._name_of(tie.entries), values[tie.entries])

    def scaled(self, z: Array, given: Array) -> tuple[Array, Array]:
        """Each estimated entry on the log or logit scale of its own bounds, and the Jacobian.

        This is z itself, except in a block.
        """
        xp, is_own = namespace(z), (self.estimated[:, None] == self.free).astype(z.dtype)
        if not self._ties:
            return z, xp.asarray(is_own)
        tied = self.is_tied
        t = self.own_bounds.to_free(self.to_vector(z, given)[self.estimated])
        J = self.jacobian(z, given)[self.estimated] / self.own_bounds.from_free(t)[1][:, None]
        return xp.where(tied, t, z[is_own.argmax(1)]), xp.where(tied[:, None], J, is_own)

    def from_scaled(self, t: Array, given: Array) -> Array:
        """The value of every entry, given the estimated ones on that scale, perhaps infinite."""
        values = self.own_bounds.from_free(t)[0]
        return assign(namespace(t).array(given), self.estimated, values)[self.source]


def flatten(params: Any) -> Array:
    """The entries of the parameters, in the order of `ravel_pytree`."""
    leaves = to_host(jax.tree.leaves(params))
    return namespace(leaves).concatenate([leaf.ravel() for leaf in leaves])


def with_values(vector: Array, start: Any, held: tuple[bool, ...]) -> Any:
    """Parameters with these entries. A `held` leaf is that of `start`, and has no derivative."""
    old, structure = jax.tree.flatten(start)
    new = jax.tree.leaves(ravel_pytree(start)[1](vector))
    return jax.tree.unflatten(
        structure, [a if h else b for h, a, b in zip(held, old, new, strict=True)]
    )


def entries(tree: Any, leading: tuple[int, ...] = ()) -> np.ndarray:
    """The numbers in a pytree, side by side after the `leading` axes."""
    arrays = [np.asarray(x) for x in jax.tree.leaves(with_fields(tree)) if hasattr(x, "shape")]
    return np.concatenate([x.reshape(*leading, -1) for x in arrays], axis=-1)
