"""Counts with a log link at an exposure of zero, where h is -inf whatever the state."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import with_value
from sigmajax._model.state_space import Function
from sigmajax._xla import with_finite_logs
from sigmajax.noise._counts import LOG_OF_ZERO
from sigmajax.noise._density import Density


def allowing_zero_exposure(h: Function, models: tuple[Density | None, ...], m0: Array) -> Function:
    """h, with a finite constant as the signal of such a count.

    A signal that is -inf only at some states has no Gaussian, and is left to fail. A look at a
    state whose entries are all positive tells the two apart.
    """
    has_log_link = np.array([bool(model and model.has_log_link) for model in models])
    if not has_log_link.any():
        return h
    elsewhere = lax.stop_gradient(jnp.abs(m0) + 1)

    def signal(x: Array, u: object) -> Array:
        value, finite = h(x, u), with_finite_logs(h, x, u)
        unexposed = has_log_link & (value == -np.inf) & ~(h(elsewhere, u) > -np.inf)
        smooth = value if finite is None else with_value(finite, value)
        return jnp.where(unexposed, LOG_OF_ZERO, smooth)

    return signal
