"""Symmetric matrices whose rows have different units, on NumPy or JAX arrays alike."""

import numpy as np
from jax import Array

from sigmajax._linalg.precision import precision
from sigmajax._xla import namespace, or_nan

_FLAT_DIGITS = 2 / 3
"""The share of the digits that a sum over a long series keeps, at the least."""


def unit_scale(matrix: Array) -> Array:
    """The scale that gives a matrix a unit diagonal, or 0 where the diagonal is 0."""
    xp = namespace(matrix)
    size = xp.abs(xp.diagonal(matrix))
    return xp.where(size > np.finfo(size.dtype).tiny, 1 / xp.sqrt(size), 0)


def flatness(dtype: np.dtype) -> float:
    """The eigenvalue below which a matrix of unit diagonal is flat as far as rounding can tell."""
    return precision(dtype, _FLAT_DIGITS)


def positive_part(matrix: Array, flip: bool = False) -> Array:
    """A symmetric matrix with its negative eigenvalues dropped, or with `flip` made positive."""
    xp, scale = namespace(matrix), unit_scale(matrix)
    values, vectors = or_nan("eigh", scale[:, None] * matrix * scale)
    vectors = vectors * xp.sqrt(xp.abs(xp.diagonal(matrix)))[:, None]
    return vectors * (xp.abs(values) if flip else xp.maximum(values, 0)) @ vectors.T
