"""Gaussians, and angles that live on a circle."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array


class Gaussian(NamedTuple):
    """A belief about the state: `mean` of shape (n,) and `cov` of shape (n, n).

    >>> sj.Gaussian(jnp.zeros(2), jnp.eye(2)).cov.shape
    (2, 2)
    """

    mean: Array
    cov: Array


def wrap(x: Array, angles: tuple[int, ...], axis: int = -1, slack: float = 0.0) -> Array:
    """Bring the components `angles` along `axis` into [-pi, pi]. Those inside keep every bit.

    `slack` widens the interval by that share of itself.
    """
    if not angles:
        return x
    shape = [1] * x.ndim
    shape[axis] = -1
    turn = 2 * np.pi * np.isin(np.arange(x.shape[axis]), angles).reshape(shape)
    return x - turn.astype(x.dtype) * jnp.round(x / (2 * np.pi * (1 + slack)))
