"""A `StateSpace` after validation: every part has a known shape and type."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian, diagonal
from sigmajax._model.checks import as_array, as_covariance, call, vector_valued
from sigmajax._model.state_space import StateSpace
from sigmajax._problem.series import Datum
from sigmajax.rules._base import Integrand


class Row(NamedTuple):
    """The model at one row, with that row's measurement. Missing entries of y are zero."""

    f: Integrand
    Q: Array
    h: Integrand
    R: Array
    y: Array
    observed: Array
    inputs: tuple[Any, Any]
    """Those that f and h were given."""
    active: Array | bool
    """False in padding, where the state is to stay as it is."""


@dataclass(frozen=True)
class System:
    """The parts of a model in full shape. A covariance that is not one has become NaN."""

    f: Callable[[Array, Any], Array]
    h: Callable[[Array, Any], Array]
    Q: Callable[[Any], Array]
    R: Callable[..., Array]
    prior: Gaussian
    d: int
    state_angles: tuple[int, ...]
    observation_angles: tuple[int, ...]
    interior: bool

    @classmethod
    def of(
        cls,
        space: StateSpace,
        u: Any,
        dtype: np.dtype,
        *,
        interior: bool = False,
        uses_f: bool = True,
        uses_h: bool = True,
    ) -> "System":
        """Validate `space` for inputs like `u`. For `interior` see `Integrand`.

        A lone `predict` or `update` may lack the inputs of the half that it does not use.
        """
        m0 = jnp.atleast_1d(jnp.asarray(as_array("m0", space.m0), dtype))
        if m0.ndim != 1 or m0.size == 0:
            raise ValueError(f"m0 must be a scalar or have shape (n,), got {m0.shape}.")
        n = len(m0)
        f, h = vector_valued("f", space.f, dtype, n), vector_valued("h", space.h, dtype, None)
        d = jax.eval_shape(h, m0, u).size if uses_h else 0
        return cls(
            f,
            h,
            _noise("Q", space.Q if uses_f else 0.0, n, dtype, u),
            _noise("R", space.R if uses_h else 0.0, d, dtype, u),
            Gaussian(m0, as_covariance("P0", space.P0, n, dtype)),
            d,
            _indices("state_angles", space.state_angles, n),
            _indices("observation_angles", space.observation_angles, d) if uses_h else (),
            interior,
        )

    def transition(self, u: Any) -> tuple[Integrand, Array]:
        """f and Q at the inputs u."""
        return Integrand(lambda x: self.f(x, u), self.state_angles, True, self.interior), self.Q(u)

    def measurement(self, u: Any) -> tuple[Integrand, Array]:
        """h and R at the inputs u."""
        h = Integrand(lambda x: self.h(x, u), self.observation_angles, False, self.interior)
        return h, self.R(u)

    def row(self, datum: Datum) -> Row:
        """The model at one row."""
        observed = ~jnp.isnan(datum.y)
        u = self._measured_inputs(datum, observed)
        (f, Q), (h, R) = self.transition(datum.u), self.measurement(u)
        return Row(
            f, Q, h, R, jnp.where(observed, datum.y, 0), observed, (datum.u, u), datum.active
        )

    def _measured_inputs(self, datum: Datum, observed: Array) -> Any:
        """The inputs, with NaN replaced if it only reaches measurements that are missing."""
        if not any(jnp.issubdtype(x.dtype, jnp.floating) for x in jax.tree.leaves(datum.spare)):
            return datum.u
        variances = diagonal(self.R(datum.u, check=False))
        probe = lax.stop_gradient(self.h(self.prior.mean, datum.u) + variances)
        harmless = ~jnp.any(observed & jnp.isnan(probe))
        return jax.tree.map(
            lambda u, s: jnp.where(harmless & jnp.isnan(u), s, u), datum.u, datum.spare
        )


def _noise(name: str, value: Any, size: int, dtype: np.dtype, example: Any) -> Any:
    def at(u: Any, check: bool = True) -> Array:
        given = call(name, "(u)", value, u) if callable(value) else value
        return as_covariance(name, given, size, dtype, check)

    if callable(value) and example is not None:
        return at
    constant = at(None)
    return lambda u, check=True: constant


def _indices(name: str, indices: tuple[int, ...], size: int) -> tuple[int, ...]:
    if not all(-size <= i < size for i in indices):
        raise ValueError(f"{name} must hold indices from 0 to {size - 1}, got {indices}.")
    return tuple(i % size for i in indices)
