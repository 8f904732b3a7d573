"""Gaussian noise that depends on the state: through its covariance, or by passing through f."""

from collections.abc import Callable
from typing import Any

from jax import Array

from sigmajax.noise._base import Noise


class StateDependent(Noise):
    """The result of `gaussian`."""

    cov: Callable[[Array, Any], Any]


class AtMean(StateDependent):
    """A covariance that the filter takes at the mean of the state, and does not average."""


def gaussian(cov: Callable[[Array, Any], Any]) -> Noise:
    """Gaussian noise whose covariance depends on the state.

    As `Q`, x is the state before the step, and the filter adds the mean of Q under the filtered
    state. As `R`, it adds the mean under the predicted one.

    Args:
        cov: Maps x and u to a scalar, a diagonal or a matrix.

    Returns:
        A noise model, to stand as `Q`, `R`, or the `diffusion` of `discretize`.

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


class NonAdditive(Noise):
    """The result of `nonadditive`."""

    cov: Any


def nonadditive(cov: Any) -> Noise:
    """A `Q` for noise that enters through the dynamics: x_k = f(x_{k-1}, u_k, w_k), w ~ N(0, cov).

    `f` then takes w, of shape (q,), as a third argument. The rule is applied to x and w together.

    Args:
        cov: A scalar (one noise), a diagonal (q,), a matrix (q, q), or a function of u that returns
            one of these. It may be singular.

    Returns:
        A noise model, to stand as the `Q` of a `StateSpace`.

    >>> grow = lambda x, u, w: x * (1 + w)
    >>> model = sj.StateSpace(grow, lambda x, u: x, sj.noise.nonadditive(0.01), 1.0, 2.0, 0.0)
    >>> print(sj.predict(model, sj.Gaussian(2.0, 0.0)).cov.round(9))
    [[0.04]]
    """
    if isinstance(cov, Noise):
        raise TypeError(
            "The cov of noise.nonadditive cannot be a noise model. To make the noise depend on the "
            "state, multiply w by a function of x inside f."
        )
    return NonAdditive(cov)
