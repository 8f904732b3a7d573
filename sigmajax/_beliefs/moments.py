"""What a rule finds out about a function of a Gaussian."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array


class Moments(NamedTuple):
    """The moments of y = g(x), and the same written as a regression that leaves e over.

    A rule gives the regression in one of two ways. With points it is on unit Gaussians z:
    x = m + root z + (what g does not read) and y = mean + slope z + e. Otherwise it is on the k
    leading states: y = mean + A (x - m) + e. Either lets a conditional covariance keep its digits.
    """

    mean: Array  # (d,)
    cov: Array  # (d, d)
    cross: Array  # (n, d), Cov[x, y]
    scatter: Array  # (d, d), Cov[e]
    root: Any = None  # (n, k)
    slope: Any = None  # (d, k)
    A: Any = None  # (d, k)
    joint: Any = None  # If x is held as a root, the `Root` of y followed by x.

    def where(self, observed: Array) -> "Moments":
        """The moments with the other entries of y replaced by zero."""
        both, joint = observed[:, None] & observed, self.joint
        slope, A = jax.tree.map(lambda x: jnp.where(observed[:, None], x, 0), (self.slope, self.A))
        if joint is not None:
            kept = jnp.pad(observed, (0, len(self.cross)), constant_values=True)[:, None]
            joint = joint.mapped(lambda M: jnp.where(kept, M, 0))
        return Moments(
            jnp.where(observed, self.mean, 0),
            jnp.where(both, self.cov, 0),
            jnp.where(observed, self.cross, 0),
            jnp.where(both, self.scatter, 0),
            self.root,
            slope,
            A,
            joint,
        )


class EdgeTerms(NamedTuple):
    """What is added to the values (d, N) at the points, to Cov[y] and to Cov[x, y]."""

    shift: Any
    cov: Any
    cross: Any


class Points(NamedTuple):
    """The terms of a rule's sums: how far x (n, N) and y (d, N) lie from their means."""

    x: Array
    y: Array
    weights: np.ndarray
    edge: EdgeTerms
