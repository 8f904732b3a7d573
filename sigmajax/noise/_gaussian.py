"""Gaussian noise whose covariance depends on the state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from jax import Array

from sigmajax.noise._base import Noise


@dataclass(frozen=True, eq=False)
class StateDependent(Noise):
    """The result of `gaussian`."""

    cov: Callable[[Array, Any], Any]


@dataclass(frozen=True, eq=False)
class AtMean(StateDependent):
    """A covariance that the filter takes at the mean of the state, and does not average."""


def gaussian(cov: Callable[[Array, Any], Any]) -> Noise:
    """Gaussian noise with the covariance `cov(x, u)`: a scalar, a diagonal or a matrix.

    As `Q`, x is the state before the step, and the filter adds the mean of Q under the filtered
    state. As `R`, it adds the mean under the predicted one. It can also be a `diffusion`.

    >>> Q = sj.noise.gaussian(lambda x, u: 0.1 * x**2)
    >>> model = sj.StateSpace(lambda x, u: x, lambda x, u: x, Q, R=1.0, m0=2.0, P0=1.0)
    >>> print(sj.predict(model, sj.Gaussian(2.0, 1.0)).cov.round(9))
    [[1.5]]
    """
    if not callable(cov):
        raise TypeError(
            f"cov must be a function cov(x, u), got {cov!r}. A constant needs no wrapper."
        )
    return StateDependent(cov)
