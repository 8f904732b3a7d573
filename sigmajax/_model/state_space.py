"""How a user describes a model."""

import dataclasses
import operator
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._xla import with_own_settings
from sigmajax.noise._base import join_functions, split_functions

Function: TypeAlias = Callable[[Array, Any], Any]
"""A function of the state x and the inputs u."""

_PARTS = ("f", "h", "Q", "R", "m0", "P0")
_ANGLES = ("state_angles", "observation_angles")


@jax.tree_util.register_pytree_node_class
@dataclass(frozen=True, eq=False)
class StateSpace:
    """x_0 ~ N(m0, P0),  x_k = f(x_{k-1}, u_k) + N(0, Q),  y_k = h(x_k, u_k) + N(0, R).

    Attributes:
        f: Maps x (n,) and u, one row of `inputs` or None, to the next state's mean (n,).
        h: Maps x and u to the measurement's mean (d,).
        Q: A scalar (times the identity), a diagonal (n,), a matrix (n, n), or a function of u that
            returns one of these. It may be singular. `noise.gaussian` lets it depend on x,
            and with `noise.nonadditive` the noise is a third argument of f.
        R: As Q, of size d, or any of `sj.noise`.
        m0: The mean (n,) of x_0, one step before the first row. It may be a scalar if n = 1.
        P0: The covariance of x_0: a scalar, a diagonal or a matrix.
        state_angles: The indices of the states that live on a circle, in radians.
        observation_angles: The same for the measurements.
        diffuse: The indices of the states that have a flat prior at the first row. Their entries of
            m0 and P0 are ignored. The model must be linear and Gaussian.

    >>> walk = sj.StateSpace(f=lambda x, u: x, h=lambda x, u: x, Q=1.0, R=1.0, m0=0.0, P0=0.0)
    >>> print(f"{sj.log_likelihood(walk, None, [0.0]):.4f}")
    -1.2655
    """

    f: Function
    h: Function
    Q: Any
    R: Any
    m0: Any
    P0: Any
    state_angles: tuple[int, ...] = ()
    observation_angles: tuple[int, ...] = ()
    diffuse: tuple[int, ...] = ()

    def tree_flatten(self) -> tuple[list[Any], Any]:
        """The arrays are leaves. Plain functions and the indices are static."""
        children, static = split_functions([getattr(self, name) for name in _PARTS])
        return children, (static, (self.state_angles, self.observation_angles, self.diffuse))

    @classmethod
    def tree_unflatten(cls, fixed: Any, children: Any) -> "StateSpace":
        """The inverse of `tree_flatten`."""
        static, indices = fixed
        return cls(*join_functions(children, static), *indices)

    def __post_init__(self) -> None:
        _make_tuples(self, (*_ANGLES, "diffuse"))


def _make_tuples(model: Any, names: tuple[str, ...]) -> None:
    for name in names:
        object.__setattr__(model, name, _as_indices(name, getattr(model, name)))


def _as_indices(name: str, value: Any) -> tuple[int, ...]:
    """Python would read a mask as the indices 0 and 1, and a dict as its keys."""
    items: list[Any] = (
        list(value) if np.iterable(value) and not isinstance(value, Mapping) else [None]
    )
    if any(np.asarray(i).dtype == bool for i in items):
        raise TypeError(
            f"{name} must hold indices such as (0, 1), got the mask {value!r}. "
            "np.flatnonzero(mask) gives its indices."
        )
    try:
        return tuple(map(operator.index, items))
    except TypeError:
        raise TypeError(f"{name} must be a tuple of indices such as (0,), got {value!r}.") from None


Model: TypeAlias = Callable[[Any], StateSpace] | StateSpace


@dataclass(frozen=True)
class LinearInParameters:
    """A model with f = f_offset + A f_basis and h = h_offset + H h_basis.

    Its parameters are the dict `A, H, Q, R, m0, P0`. `em` gives it a closed-form M-step, and `fit`
    and `em` keep Q, R and P0 covariances unasked.

    Attributes:
        f_basis: Maps (x, u) to shape (p,), for A of shape (n, p). If None, f is its offset and
            the parameters have no A.
        h_basis: Maps (x, u) to shape (q,), for H of shape (d, q). It may be None likewise.
        f_offset: Maps (x, u) to shape (n,), if given.
        h_offset: Maps (x, u) to shape (d,), if given.
        state_angles: As in `StateSpace`.
        observation_angles: As in `StateSpace`.

    >>> linear = sj.LinearInParameters(f_basis=lambda x, u: x, h_basis=lambda x, u: x)
    >>> params = {"A": 1.0, "H": 1.0, "Q": 1.0, "R": 1.0, "m0": 0.0, "P0": 0.0}
    >>> print(f"{sj.log_likelihood(linear, params, [0.0]):.4f}")
    -1.2655
    """

    f_basis: Function | None
    h_basis: Function | None
    f_offset: Function | None = None
    h_offset: Function | None = None
    _: dataclasses.KW_ONLY
    state_angles: tuple[int, ...] = ()
    observation_angles: tuple[int, ...] = ()

    def __post_init__(self) -> None:
        _make_tuples(self, _ANGLES)

    def __call__(self, params: Mapping[str, Any]) -> StateSpace:
        bases = {"A": self.f_basis, "H": self.h_basis}
        names = [name for name, basis in bases.items() if basis is not None] + list(_PARTS[2:])
        if not isinstance(params, Mapping) or set(params) != set(names):
            got = list(params) if isinstance(params, Mapping) else type(params).__name__
            raise ValueError(
                f"params must be a dict with the keys {names}, got {got}. Name those that are not "
                "to be estimated in `fixed`."
            )
        f = _combination("A", params.get("A"), self.f_basis, self.f_offset)
        h = _combination("H", params.get("H"), self.h_basis, self.h_offset)
        Q, R, m0, P0 = (params[name] for name in _PARTS[2:])
        return StateSpace(f, h, Q, R, m0, P0, self.state_angles, self.observation_angles)


def _combination(
    name: str, weights: Any, basis: Function | None, offset: Function | None
) -> Function:
    if basis is None:
        if offset is None:
            raise ValueError(f"The basis of {name} and its offset cannot both be None.")
        return offset

    @with_own_settings
    def function(x: Array, u: Any) -> Array:
        values, matrix = jnp.atleast_1d(jnp.asarray(basis(x, u))), jnp.atleast_2d(weights)
        if matrix.ndim != 2 or matrix.shape[1:] != values.shape:
            raise ValueError(
                f"{name} must have a column for each value of its basis, which has shape "
                f"{values.shape}, got shape {jnp.shape(weights)}."
            )
        if offset is None:
            return matrix @ values
        shift = jnp.atleast_1d(jnp.asarray(offset(x, u)))
        if shift.shape != matrix.shape[:1]:
            raise ValueError(
                f"The offset beside {name} must have shape {matrix.shape[:1]}, got {shift.shape}."
            )
        return shift + matrix @ values

    return function
