"""The map between a user's parameters and the unconstrained vector z that an optimiser moves.

An entry with one bound is the exponential of its z from that bound, and one with two is a
logistic. A covariance matrix is U diag(exp z) U' with U unit lower triangular. If some of its
entries are fixed, its variances are positive and its other entries free, and it becomes NaN
where it would be indefinite.
"""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from sigmajax._linalg import HALF_THE_DIGITS, positive_part, precision, unit_scale
from sigmajax._xla import CAPACITY, assign, is_traced, namespace, or_nan, to_host
from sigmajax.estimation.parameters._constraints import Constraint
from sigmajax.estimation.parameters._matching import label, leaf_paths, match

_FLAGS = bool, np.bool, np.ndarray, jax.Array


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
        self.source = np.arange(size)
        """The entry that each one copies: itself, or its mirror image in a covariance."""
        self._matrices: dict[int, np.ndarray] = {}
        """The entries of each covariance matrix, by the first of them."""

        for i, index, mask in match("fixed", fixed, params, _FLAGS):
            self._fix(i, index, mask)
        for spec in constraints:
            for i, index, constraint in match("constraints", spec, params, Constraint):
                self._constrain(i, index, constraint)
        for entries in self._matrices.values():
            self.fixed[entries] |= self.fixed[entries.T]
            self.source[entries] = np.maximum(entries, entries.T)
        self.free = np.flatnonzero(~self.fixed & (self.source == np.arange(size)))
        if not len(self.free):
            raise ValueError("params has nothing to estimate: it is empty, or all of it is fixed.")
        self._factored = [e for e in self._matrices.values() if not self.fixed[e].any()]
        arrays = self.low, self.high, self.fixed, self.source
        self._key = self._structure, tuple(self._shapes), *(a.tobytes() for a in arrays)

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
                f"constraints for {name!r} must be sj.positive, sj.interval(low, high) or "
                f"sj.covariance, got {constraint!r}."
            )
        self._matrices = {k: e for k, e in self._matrices.items() if not np.isin(e, entries).any()}
        if constraint.definite and entries.ndim > 1:
            if entries.shape[-1] != entries.shape[-2]:
                raise ValueError(
                    f"constraints: the covariance {name!r} must be square, or a stack of square "
                    f"matrices, got shape {entries.shape}."
                )
            self._matrices |= {e.flat[0]: e for e in entries.reshape(-1, *entries.shape[-2:])}
            entries = np.diagonal(entries, 0, -2, -1)
        if not {np.shape(constraint.low), np.shape(constraint.high)} <= {(), entries.shape}:
            raise ValueError(
                f"constraints: the bounds of {name!r} must be numbers or have shape "
                f"{entries.shape}, got {constraint}."
            )
        self.low[entries], self.high[entries] = constraint.low, constraint.high

    def names(self) -> list[str]:
        """A name for each entry."""
        pairs = zip(self._paths, self._shapes, strict=True)
        return [label(path, index) for path, shape in pairs for index in np.ndindex(shape)]

    def _name_of(self, matrix: np.ndarray) -> str:
        """That of a covariance with these entries, which may be one of a stack."""
        i = next(i for i, entries in enumerate(self._entries) if matrix.flat[0] in entries)
        return label(self._paths[i], tuple(np.argwhere(self._entries[i] == matrix.flat[0])[0, :-2]))

    def unflatten(self, vector: Any) -> Any:
        """A value for each entry, along the last axis, shaped like the parameters."""
        return self._structure.unflatten([vector[..., entries] for entries in self._entries])

    def check_start(self, params: Any) -> None:
        """Refuse a start outside its bounds, as far as its values are known."""
        for path, entries, leaf in zip(
            self._paths, self._entries, jax.tree.leaves(params), strict=True
        ):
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

    def to_free(self, vector: Array) -> Array:
        """The z at which the entries have these values."""
        xp = namespace(vector)
        values = xp.array(vector)
        for entries in self._factored:
            L = or_nan("cholesky", values[entries])
            pivots = xp.diagonal(L)
            values = assign(values, entries, xp.tril(L / pivots, -1) + xp.diag(pivots**2))
        two, one, origin, span = _free_bounds(self, values.dtype)
        t = (values[self.free] - origin) / span
        return xp.where(two, xp.log(t / (1 - t)), xp.where(one, xp.log(t), t))

    def _entrywise(self, z: Array) -> tuple[Array, Array]:
        """The free entries, with U and the pivots in place of a covariance, and their slopes."""
        xp, (two, one, origin, span) = namespace(z), _free_bounds(self, z.dtype)
        t, slope = z, xp.ones_like(z)
        if one.any():
            grown = xp.exp(xp.where(one, z, 0))
            t, slope = xp.where(one, grown, t), xp.where(one, grown, slope)
        if two.any():
            share, rest = (xp.exp(-xp.logaddexp(0, sign * z)) for sign in (-1, 1))
            t, slope = xp.where(two, share, t), xp.where(two, share * rest, slope)
        return origin + span * t, span * slope

    def _factors(self, values: Array, entries: np.ndarray) -> tuple[Array, Array]:
        """The U and the pivots of a covariance."""
        xp, block = namespace(values), values[entries]
        return xp.tril(block, -1) + np.eye(len(block), dtype=block.dtype), xp.diagonal(block)

    def to_vector(self, z: Array, given: Array) -> Array:
        """The value of every entry at z. The fixed ones come from `given`."""
        xp = namespace(z, given)
        values = assign(xp.array(given), self.free, self._entrywise(z)[0])
        for entries in self._factored:
            U, pivots = self._factors(values, entries)
            values = assign(values, entries, U * pivots @ U.T)
        values = xp.where(self.fixed, given, values[self.source])
        for entries in self._matrices.values():
            if 0 < self.fixed[entries].sum() < entries.size:
                values = assign(values, entries, _unless_indefinite(values[entries]))
        return values

    def to_vectors(self, path: Array, rows: Any, given: Array) -> Array:
        """`to_vector` of at least the first `rows` of a path. The others may be NaN."""
        if is_traced(path):
            return jax.vmap(self.to_vector, (0, None))(path, given)
        vectors = np.full((len(path), len(given)), np.nan, given.dtype)
        return assign(vectors, slice(rows), [self.to_vector(z, given) for z in path[:rows]])

    def jacobian(self, z: Array) -> Array:
        """The derivatives (entries, p) of `to_vector`."""
        xp, (free, slopes) = namespace(z), self._entrywise(z)
        values = assign(xp.zeros(len(self.fixed), z.dtype), self.free, free)
        J = xp.where(np.arange(len(values))[:, None] == self.free, slopes, 0)
        for entries in self._factored:
            (U, pivots), d = self._factors(values, entries), xp.moveaxis(J[entries], -1, 0)
            half = (xp.tril(d, -1) * pivots + U * xp.diagonal(d, 0, 1, 2)[:, None] / 2) @ U.T
            J = assign(J, entries, xp.moveaxis(half + half.mT, 0, -1))
        return J[self.source]

    def to_free_directions(self, z: Array, directions: Array) -> Array:
        """The changes (p, k) of z that give these changes (entries, k) of the entries."""
        jacobian, xp = self.jacobian(z)[self.free], namespace(z, directions)
        scale = xp.abs(jacobian).max(1, keepdims=True)
        scale = xp.where(scale > 0, scale, 1)
        inverse = or_nan("pinv", jacobian / scale)
        return xp.nan_to_num(inverse @ (directions[self.free] / scale))

    def covariances(self) -> list[tuple[str, np.ndarray]]:
        """The name of each factored covariance, and the places (n, n) in z of its U and pivots."""
        places = (np.searchsorted(self.free, self.source[e]) for e in self._factored)
        return list(zip(map(self._name_of, self._factored), places, strict=True))

    def with_columns(self, at_bound: Array) -> Array:
        """These entries of z, and the columns of U that vanish with the pivots among them."""
        pivot = np.arange(len(self.free))
        for _, places in self.covariances():
            i, j = np.tril_indices(len(places))
            pivot[places[i, j]] = places[j, j]
        return at_bound[pivot]

    def rank_curvature(self, z: Array, gradient: Array) -> Array:
        """What the information in z lacks where a covariance presses against losing rank.

        There the gradient G in the matrix itself stays negative, so turning a column of U costs in
        proportion to its pivot. The information only knows of a cost in the pivot's square.
        """
        xp, free = namespace(z), self._entrywise(z)[0]
        curvature = xp.zeros((len(z), len(z)), z.dtype)
        for _, places in self.covariances():
            (U, pivots), g = self._factors(free, places), gradient[places]
            below = xp.tril(U.T @ xp.tril(g / pivots / 2, -1), -1)
            V = or_nan("inv", U)
            pressure = positive_part(
                -V.T @ (below + below.T + xp.diag(xp.diagonal(g) / pivots)) @ V
            )
            i, j = np.tril_indices(len(U), -1)
            block = 2 * pressure[np.ix_(i, i)] * (j[:, None] == j) * pivots[j]
            curvature = assign(curvature, np.ix_(places[i, j], places[i, j]), block)
        return curvature

    def coordinates(self, z: Array) -> tuple[Array, Array]:
        """Each free entry on the log or logit scale of its own bounds, and the Jacobian of that.

        This is z itself, except in a factored covariance.
        """
        xp, identity = namespace(z), np.eye(len(z), dtype=z.dtype)
        factored = np.isin(self.free, [k for entries in self._factored for k in entries.flat])
        values = self.to_vector(z, xp.zeros(len(self.fixed), z.dtype))[self.free]
        J, variance = self.jacobian(z)[self.free], _free_bounds(self, z.dtype)[1]
        t, J = (
            xp.where(variance, xp.log(values), values),
            J / xp.where(variance, values, 1)[:, None],
        )
        return xp.where(factored, t, z), xp.where(factored[:, None], J, identity)

    def from_coordinates(self, t: Array, given: Array) -> Array:
        """The value of every entry, given such coordinates, which may be infinite."""
        return assign(namespace(t).array(given), self.free, self._entrywise(t)[0])[self.source]

    def transform_curvature(self, z: Array) -> Array:
        """The second derivative of each bounded entry in its z, over the first."""
        xp, (two, one, _, _) = namespace(z), _free_bounds(self, z.dtype)
        return xp.where(two, -xp.tanh(z / 2), one.astype(z.dtype))

    def held(self) -> tuple[bool, ...]:
        """For each leaf, whether all of it is fixed."""
        return tuple(bool(self.fixed[entries].all()) for entries in self._entries)

    def toward_bound(self, z: Array) -> Array:
        """The direction, 1 or -1, in which each z nears a bound, or 0 if it has none."""
        two, one, _, _ = _free_bounds(self, z.dtype)
        return namespace(z).where(two & (z > 0), 1, -1 * (two | one)).astype(z.dtype)


@functools.lru_cache(maxsize=CAPACITY)
def _free_bounds(layout: Layout, dtype: Any) -> tuple[np.ndarray, ...]:
    """Which free entries have two bounds or one, the bound to measure from, and the span."""
    low, high = layout.low[layout.free], layout.high[layout.free]
    below, above = np.isfinite(low), np.isfinite(high)
    origin = np.select([below, above], [low, high], 0)
    span = np.select([below & above, above], [high - low, -1], 1)
    return below & above, below ^ above, origin.astype(dtype), span.astype(dtype)


def _unless_indefinite(matrix: Array) -> Array:
    """A symmetric matrix, or NaN if it is not semi-definite up to rounding."""
    xp, value = namespace(matrix), lax.stop_gradient(matrix) if is_traced(matrix) else matrix
    scale = unit_scale(value)
    least = or_nan("eigvalsh", scale[:, None] * value * scale)[0]
    return xp.where(least > -precision(matrix.dtype, HALF_THE_DIGITS), matrix, np.nan)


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
