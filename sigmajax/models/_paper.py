"""The two models of Kokkala, Solin and Särkkä, with their constants as defaults."""

import math
from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._model.state_space import StateSpace
from sigmajax.models._defaults import with_defaults


def growth(params: Mapping[str, Any] | None = None) -> StateSpace:
    """x_k = a x + b x / (1 + x^2) + c cos(1.2 u) + N(0, q), and y = d x + N(0, r), with n = d = 1.

    The step into x_k has u = k - 1, so pass `inputs=jnp.arange(T)`. Parameters that are left out
    have the paper's values: a 0.5, b 25, c 8, d sqrt(0.05), q 10, r 0.01, m0 0 and P0 0.01.

    Args:
        params: A dict of any of the parameters above.

    Returns:
        The `StateSpace`.

    >>> print(sj.models.growth({"a": 1.0}).f(jnp.ones(1), 0))
    [21.5]
    """
    p = with_defaults(
        params, a=0.5, b=25.0, c=8.0, d=math.sqrt(0.05), q=10.0, r=0.01, m0=0.0, P0=0.01
    )
    return StateSpace(
        f=lambda x, u: p.a * x + p.b * x / (1 + x**2) + p.c * jnp.cos(1.2 * jnp.asarray(u, float)),
        h=lambda x, u: p.d * x,
        Q=p.q,
        R=p.r,
        m0=p.m0,
        P0=p.P0,
    )


@jax.jit
def _sinc(a: Array, sine: Array) -> Array:
    """sin(a) / a. Near 0 the quotient's derivatives cancel, so the series is used."""
    near = jnp.abs(a) < 0.25
    series = jnp.ones_like(a)
    for k in range(12, 0, -2):
        series = 1 - series * a**2 * (1 / (k * (k + 1)))
    return jnp.where(near, series, sine / jnp.where(near, 1, a))


def coordinated_turn(params: Mapping[str, Any] | None = None) -> StateSpace:
    """A target that turns at a drifting rate, seen by two sensors that measure its bearing.

    The state (5,) is two positions, two velocities and the turn rate. Parameters that are left out
    have the paper's values: the sensors' noise sd1 0.05 and sd2 0.1, the spectral densities qc 0.1
    and qw 0.1, dt 0.01, sensors [[-1, 0.5], [1, 1]], m0 (2, 0, 0, 0, 0) and P0 diag(0.25, 0.25,
    0.25, 0.25, 1). The bearings are marked as angles.

    Args:
        params: A dict of any of the parameters above.

    Returns:
        The `StateSpace`.

    >>> print(sj.models.coordinated_turn().f(jnp.array([0.0, 0.0, 1.0, 2.0, 0.0]), None))
    [0.01 0.02 1.   2.   0.  ]
    """
    p = with_defaults(
        params,
        sd1=0.05,
        sd2=0.1,
        qc=0.1,
        qw=0.1,
        dt=0.01,
        sensors=np.array([[-1.0, 0.5], [1.0, 1.0]]),
        m0=np.array([2.0, 0.0, 0.0, 0.0, 0.0]),
        P0=np.diag([0.25, 0.25, 0.25, 0.25, 1.0]),
    )

    def f(x: Array, u: Any) -> Array:
        east, north, v_east, v_north, rate = x
        half = rate * p.dt / 2
        sin, cos = jnp.sin(half), jnp.cos(half)
        # The chord of the arc lies along the velocity turned by half of the step's angle.
        chord = p.dt * _sinc(half, sin)
        mid_east, mid_north = cos * v_east - sin * v_north, sin * v_east + cos * v_north
        end_east, end_north = cos * mid_east - sin * mid_north, sin * mid_east + cos * mid_north
        return jnp.stack(
            [east + chord * mid_east, north + chord * mid_north, end_east, end_north, rate]
        )

    def h(x: Array, u: Any) -> Array:
        sensors = jnp.asarray(p.sensors, x.dtype)
        return jnp.arctan2(x[1] - sensors[:, 1], x[0] - sensors[:, 0])

    axis = p.qc * jnp.array([[p.dt**3 / 3, p.dt**2 / 2], [p.dt**2 / 2, p.dt]])
    Q = jnp.pad(jnp.kron(axis, jnp.eye(2)), (0, 1)) + p.qw * p.dt * np.diag([0, 0, 0, 0, 1.0])
    R = jnp.array([p.sd1, p.sd2]) ** 2
    return StateSpace(f, h, Q, R, p.m0, p.P0, observation_angles=(0, 1))
