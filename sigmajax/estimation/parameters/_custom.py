"""A constraint that the user gives as a map and its inverse."""

import math
import pickle
from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import flatness
from sigmajax._model.checks import call
from sigmajax._xla import Closure, is_traced
from sigmajax.estimation.parameters._constraints import Constraint, refuse_some_fixed
from sigmajax.estimation.parameters._tie import TOLERATED, Open, Tie

_NOT_STORED = (
    "This fit was unpickled without the functions of its constraint, which pickle cannot store. "
    "Define them at the top level of a module, or fit again from fit.params."
)

_UNBOUNDED_SHARE = 1e-3
"""Of the inverse's largest slope. At a boundary that has no limit, and the others fall behind."""


class _Mapped(Open):
    """Its coordinates are the user's free numbers."""

    def __init__(self, entries: np.ndarray, fixed: np.ndarray, own: "Custom") -> None:
        self._own, self._shape = own, own.free_shapes[entries.shape]
        super().__init__(entries, fixed, 0 if fixed.all() else math.prod(self._shape))
        self._contents = own.contents(entries.shape)

    def key(self) -> Hashable:
        return super().key(), self._contents

    def _entries(self, coordinates: Array) -> Array:
        return self._own.to_leaf(coordinates.reshape(self._shape)).ravel()

    def _forward(self, coordinates: Array, given: Array) -> Array:
        return self._entries(coordinates).reshape(given.shape)

    def _inverse(self, block: Array) -> Array:
        return self._own.to_free(block).ravel()

    def _flattening(self, coordinates: Array, directions: Array) -> Array:
        def along(v: Array) -> Array:
            slope, change = jax.jvp(
                lambda z: jax.jvp(self._entries, (z,), (v,))[1], (coordinates,), (v,)
            )
            return -(slope @ change) / (slope @ slope)

        return jnp.nan_to_num(jax.vmap(along, 1)(directions))

    def _bend(self, coordinates: Array, gradient: Array) -> Array:
        """Only its positive part counts, taken on the scale of the entries."""
        J = jax.jacfwd(self._entries)(coordinates)
        lengths = jnp.maximum(jnp.abs(J).max(0), np.finfo(J.dtype).tiny)
        in_entries = jnp.linalg.lstsq((J / lengths).T, gradient / lengths)[0]
        bend = jax.hessian(lambda z: -in_entries @ self._entries(z))(coordinates)
        values, vectors = jnp.linalg.eigh(jnp.nan_to_num(bend / lengths / lengths[:, None]))
        root = lengths[:, None] * vectors * jnp.sqrt(jnp.maximum(values, 0))
        return root @ root.T

    def _inverse_slopes(self, coordinates: Array) -> Array:
        block = self._entries(coordinates).reshape(self.entries.shape)
        return jnp.abs(jax.jacrev(self._inverse)(block)).reshape(len(coordinates), -1)

    def on_boundary(self, coordinates: Array, at_bound: Array, slopes: Array) -> Array:
        """The entries that would move a held coordinate, and so leave the boundary."""
        inverse = self._run("_inverse_slopes", coordinates)
        involved = ~(inverse < _UNBOUNDED_SHARE * inverse.max(1, keepdims=True)) & (inverse != 0)
        return (involved & at_bound[:, None]).any(0).reshape(self.entries.shape)

    def objection(self, block: Any) -> str | None:
        again = self.forward(free := self.inverse(block), block)
        size = np.abs(block) + TOLERATED * (np.abs(block).max() or 1)
        if not (np.isfinite(free).all() and (np.abs(again - block) <= 10 * TOLERATED * size).all()):
            return f"lie strictly inside its constraint, but forward(inverse(start)) is {again}"
        J = np.reshape(self.jacobian(free, block), (-1, len(free)))
        lengths = np.abs(J).max(0)
        if not np.isfinite(J).all():
            return "be a point at which forward has a derivative"
        rank = np.linalg.matrix_rank(J / np.where(lengths > 0, lengths, 1), flatness(J.dtype))
        if rank < len(free):
            return (
                f"be a point at which forward is one to one, but there its {len(free)} free "
                f"numbers move it in {rank} directions. If that is so everywhere, take fewer"
            )
        return None


@dataclass(frozen=True, eq=False, repr=False)
class Custom(Constraint):
    """The result of `constraint`."""

    functions: tuple[Callable[[Array], Any], Callable[[Array], Any]] | None = None
    """None after unpickling, if they could not be stored."""
    free_shapes: dict[tuple[int, ...], tuple[int, ...]] = field(default_factory=dict)
    """That of the free numbers, for each shape of leaf that it has met."""

    def __getstate__(self) -> dict[str, Any]:
        try:
            pickle.dumps(self.functions)
        except (pickle.PicklingError, AttributeError, TypeError):
            return vars(self) | {"functions": None}
        return vars(self)

    def _applied(self, i: int, name: str, argument: str, x: Array) -> Array:
        if self.functions is None:
            raise ValueError(_NOT_STORED)
        return jnp.asarray(call(name, argument, self.functions[i], x), x.dtype)

    def to_leaf(self, free: Array) -> Array:
        """The user's `forward`."""
        return self._applied(0, "forward", "(free)", free)

    def to_free(self, leaf: Array) -> Array:
        """The user's `inverse`."""
        return self._applied(1, "inverse", "(leaf)", leaf)

    def contents(self, shape: tuple[int, ...]) -> Hashable:
        """What the two compute now, and from which numbers, so that no stale code is run."""
        if self.functions is None:
            return None
        both = Closure.of(lambda x: self.to_leaf(self.to_free(x)), _like(shape))
        if any(map(is_traced, both.values)):
            raise TypeError(
                "constraint: forward and inverse cannot close over traced values. Use NumPy "
                "arrays, or apply the map inside the model."
            )
        return both.contents()

    def _blocks(self, name: str, entries: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        free = jax.eval_shape(lambda x: self.to_free(x), _like(entries.shape))
        if not 0 < free.size <= entries.size:
            raise ValueError(
                f"constraints: inverse must give 1 to {entries.size} free numbers for {name!r}, "
                f"got {free.size}. With more than it has entries, they could not be estimated."
            )
        if (shape := jax.eval_shape(lambda x: self.to_leaf(x), free).shape) != entries.shape:
            raise ValueError(
                f"constraints: forward must give the shape of {name!r}, {entries.shape}, "
                f"got {shape}."
            )
        self.free_shapes[entries.shape] = free.shape
        return [entries], entries

    def _check_fixed(self, name: str, fixed: np.ndarray) -> None:
        remedy = "Make the fixed entries a leaf of their own, or put their values in forward."
        refuse_some_fixed(self, name, fixed, remedy)

    def _tie(self, block: np.ndarray, fixed: np.ndarray) -> Tie:
        return _Mapped(block, fixed, self)


def _like(shape: tuple[int, ...]) -> Any:
    return jax.ShapeDtypeStruct(shape, jax.dtypes.canonicalize_dtype(float))


def constraint(forward: Callable[[Array], Any], inverse: Callable[[Array], Any]) -> Constraint:
    """A constraint of your own, on a whole leaf of the parameters.

    Args:
        forward: Maps an array of any real numbers to the leaf, smoothly and one to one. They may be
            fewer than its entries, and AIC counts them.
        inverse: Maps the leaf back to those numbers.

    Returns:
        A constraint, for the `constraints` of `fit` and `em`.

    >>> on_circle = sj.constraint(lambda t: jnp.array([jnp.cos(t), jnp.sin(t)]),
    ...                           lambda v: jnp.arctan2(v[1], v[0]))
    """
    for name, function in ("forward", forward), ("inverse", inverse):
        if not callable(function):
            raise TypeError(f"constraint: {name} must be a function, got {function!r}.")
    return Custom("constraint(forward, inverse)", -math.inf, math.inf, functions=(forward, inverse))
