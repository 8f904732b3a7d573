"""The ties that keep a matrix a covariance."""

from typing import Any

import numpy as np
from jax import Array, lax

from sigmajax._linalg import HALF_THE_DIGITS, positive_part, precision, unit_scale
from sigmajax._xla import is_traced, namespace, or_nan
from sigmajax.estimation.parameters._tie import Tie


class Symmetric(Tie):
    """Its coordinates are the free entries of the lower triangle, whose variances are positive.

    It becomes NaN where it would be indefinite.
    """

    def __init__(self, entries: np.ndarray, fixed: np.ndarray) -> None:
        self.entries, self.fixed = entries, fixed | fixed.T
        self.source = np.maximum(entries, entries.T)
        self.free = np.unique(self.source[~self.fixed])
        self.low = np.where(np.isin(self.free, entries.diagonal()), 0, -np.inf)
        self.high = np.full(len(self.free), np.inf)
        self._places = np.where(self.fixed, 0, np.searchsorted(self.free, self.source))

    def forward(self, coordinates: Array, given: Array) -> Array:
        xp = namespace(coordinates, given)
        matrix = xp.where(self.fixed, given, coordinates[self._places])
        value = lax.stop_gradient(matrix) if is_traced(matrix) else matrix
        scale = unit_scale(value)
        least = or_nan("eigvalsh", scale[:, None] * value * scale)[0]
        return xp.where(least > -precision(matrix.dtype, HALF_THE_DIGITS), matrix, np.nan)

    def inverse(self, block: Array) -> Array:
        return block[np.isin(self.entries, self.free)]

    def jacobian(self, coordinates: Array, given: Array) -> Any:
        return (self.source[..., None] == self.free).astype(coordinates.dtype)


class Factored(Symmetric):
    """U diag(pivots) U' with U unit lower triangular. Those stand in for the lower triangle."""

    def _factors(self, coordinates: Array) -> tuple[Array, Array]:
        xp, block = namespace(coordinates), coordinates[self._places]
        return xp.tril(block, -1) + np.eye(len(block), dtype=block.dtype), xp.diagonal(block)

    def forward(self, coordinates: Array, given: Array) -> Array:
        U, pivots = self._factors(coordinates)
        return super().inverse(U * pivots @ U.T)[self._places]  # Symmetric to the last bit.

    def inverse(self, block: Array) -> Array:
        xp, L = namespace(block), or_nan("cholesky", block)
        return super().inverse(xp.tril(L / xp.diagonal(L), -1) + xp.diag(xp.diagonal(L) ** 2))

    def jacobian(self, coordinates: Array, given: Array) -> Array:
        U, pivots = self._factors(coordinates)
        d = np.moveaxis(super().jacobian(coordinates, given), -1, 0)
        half = (np.tril(d, -1) * pivots + U * np.diagonal(d, 0, 1, 2)[:, None] / 2) @ U.T
        return namespace(half).moveaxis(half + half.mT, 0, -1)

    def held(self, coordinates: Array, at_bound: Array) -> Array:
        """A column of U vanishes with its pivot."""
        return at_bound[self._places.diagonal()[np.tril_indices(len(self.entries))[1]]]

    def boundary_curvature(self, coordinates: Array, gradient: Array) -> Array:
        """Where the matrix is losing rank, the gradient G in the matrix itself stays negative.

        So turning a column of U costs in proportion to its pivot. The information only knows of a
        cost in the pivot's square.
        """
        xp = namespace(coordinates)
        U, pivots = self._factors(coordinates)
        g = gradient[self._places]
        below, V = xp.tril(U.T @ xp.tril(g / pivots / 2, -1), -1), or_nan("inv", U)
        pressure = positive_part(-V.T @ (below + below.T + xp.diag(xp.diagonal(g) / pivots)) @ V)
        i, j = np.tril_indices(len(U))
        same_column = (j[:, None] == j) & (i > j) & (i > j)[:, None]
        return xp.where(same_column, 2 * pressure[np.ix_(i, i)] * pivots[j], 0)

    def describe(self, name: str, at_bound: np.ndarray) -> list[str]:
        n, lacking = len(self.entries), at_bound[self._places.diagonal()].sum()
        return [f"{name} has rank {n - lacking} of {n}."] * bool(lacking)
