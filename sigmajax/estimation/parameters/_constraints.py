"""The constraints that a user can put on a parameter."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from sigmajax.estimation.parameters._covariance import Factored, Symmetric
from sigmajax.estimation.parameters._tie import Tie


@dataclass(frozen=True, eq=False)
class Constraint:
    """Open bounds on each entry or, for a matrix, that it be symmetric and positive definite."""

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

    def _tie(self, block: np.ndarray, fixed: np.ndarray) -> Tie:
        """The map for one of those blocks."""
        return (Symmetric if fixed.any() else Factored)(block, fixed)


positive = Constraint("positive", 0.0, math.inf)
"""Every entry is greater than zero."""

covariance = Constraint("covariance", 0.0, math.inf, definite=True)
"""A matrix is symmetric and positive definite. A scalar or a diagonal is positive."""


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
