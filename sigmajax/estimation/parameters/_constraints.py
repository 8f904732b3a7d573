"""The constraints that a user can put on a parameter."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sigmajax.estimation.parameters._covariance import Factored, Symmetric
from sigmajax.estimation.parameters._sequences import Ordered, Simplex
from sigmajax.estimation.parameters._stable import (
    Autoregression,
    StableMatrix,
    range_of_coefficients,
)
from sigmajax.estimation.parameters._tie import Tie


@dataclass(frozen=True, eq=False)
class Constraint:
    """Open bounds on each entry, and perhaps a condition on several together."""

    name: str
    low: Any
    high: Any
    definite: bool = False

    def __repr__(self) -> str:
        return self.name

    def _blocks(self, name: str, entries: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        """Of a parameter's entries, each block that it ties together, and those that it bounds."""
        if not self.definite or entries.ndim < 2:
            return [], entries
        if entries.shape[-1] != entries.shape[-2]:
            raise ValueError(
                f"constraints: the covariance {name!r} must be square, or a stack of square "
                f"matrices, got shape {entries.shape}."
            )
        return list(entries.reshape(-1, *entries.shape[-2:])), np.diagonal(entries, 0, -2, -1)

    def _bounds(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        """Those of the entries that it bounds, which have this shape."""
        return self.low, self.high

    def _check_fixed(self, name: str, fixed: np.ndarray) -> None:
        """Refuse a block of which it cannot keep these entries fixed."""

    def _tie(self, block: np.ndarray, fixed: np.ndarray) -> Tie:
        """The map for one of those blocks."""
        return (Symmetric if fixed.any() else Factored)(block, fixed)


def refuse_some_fixed(constraint: Constraint, name: str, fixed: np.ndarray, remedy: str) -> None:
    """For a constraint that takes all of a block, or none."""
    if fixed.any() and not fixed.all():
        raise ValueError(
            f"fixed names only some entries of {name!r}, which sj.{constraint} cannot keep. "
            + remedy
        )


class Rows(Constraint):
    """Along the last axis, a `simplex` is positive with a sum of 1, and `ordered` increases."""

    def _blocks(self, name: str, entries: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        if not entries.ndim:
            raise ValueError(
                f"constraints: sj.{self} needs a vector, but {name!r} is a single number. Put the "
                "entries in one array."
            )
        return list(entries.reshape(-1, entries.shape[-1])), entries

    def _tie(self, block: np.ndarray, fixed: np.ndarray) -> Tie:
        return {"simplex": Simplex, "ordered": Ordered}[self.name](block, fixed)


class Stable(Constraint):
    """A vector of a stationary autoregression, or a matrix with eigenvalues in the unit circle."""

    def _blocks(self, name: str, entries: np.ndarray) -> tuple[list[np.ndarray], np.ndarray]:
        if entries.ndim > 2 or len(set(entries.shape)) > 1:
            raise ValueError(
                f"constraints: sj.stable needs a vector or a square matrix, but {name!r} has shape "
                f"{entries.shape}. To constrain each item alone, pass [sj.stable] * {len(entries)}."
            )
        return [entries] * (entries.size > 1), entries

    def _bounds(self, shape: tuple[int, ...]) -> tuple[Any, Any]:
        if math.prod(shape) <= 1:
            return -1, 1
        return range_of_coefficients(shape[0]) if len(shape) == 1 else (self.low, self.high)

    def _check_fixed(self, name: str, fixed: np.ndarray) -> None:
        remedy = (
            "Leave the constraint out, or give it to a factor of the polynomial, or to a block on "
            "the diagonal, as a leaf of its own."
        )
        refuse_some_fixed(self, name, fixed, remedy)

    def _tie(self, block: np.ndarray, fixed: np.ndarray) -> Tie:
        return (Autoregression if block.ndim == 1 else StableMatrix)(block, fixed)


positive = Constraint("positive", 0.0, math.inf)
"""Every entry is greater than zero."""

covariance = Constraint("covariance", 0.0, math.inf, definite=True)
"""A matrix is symmetric and positive definite. A scalar or a diagonal is positive."""

simplex: Constraint = Rows("simplex", 0.0, 1.0)
"""The entries are positive and sum to 1, along the last axis. A fixed one may be 0."""

ordered: Constraint = Rows("ordered", -math.inf, math.inf)
"""The entries increase along the last axis."""

stable: Constraint = Stable("stable", -math.inf, math.inf)
"""A vector holds the coefficients of a stationary x[k] = a[0] x[k-1] + a[1] x[k-2] + ... A square
matrix has its eigenvalues inside the unit circle."""


def interval(low: Any, high: Any) -> Constraint:
    """The constraint that every entry lies strictly between two bounds.

    Args:
        low: A number, which may be -inf, or an array shaped like the parameter. It cannot be
            traced.
        high: The same for the upper bound.

    Returns:
        A constraint, for the `constraints` of `fit` and `em`.

    >>> sj.interval(-1, 1)
    interval(-1, 1)
    """
    lows, highs = np.asarray(low, float), np.asarray(high, float)
    if not np.all(lows < highs):
        raise ValueError(f"interval needs low < high, got {low} and {high}.")
    return Constraint(f"interval({low}, {high})", lows, highs)
