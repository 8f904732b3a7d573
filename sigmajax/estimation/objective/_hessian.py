"""The objective's exact Hessian at a peak, as a means to solve with its negative."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import flatness, precision, unit_scale
from sigmajax._xla import compiled, hessian, hessian_times, tree_class, while_loop
from sigmajax.estimation.objective._objective import FEW_PARAMETERS, Objective

_SOLVED_DIGITS = 0.6
"""The share of the digits to which conjugate gradients solve: more than the estimate has."""

_STEPS_PER_PARAMETER = 20
"""Without rounding one would do. More are needed only if the Hessian is all but singular."""

_ROUNDS, _PROBES = 4, 4
"""Of scaling by random products. Each round at least halves the logarithm of a mismatch."""


class Hessian(abc.ABC):
    """It is that in z, among the entries that are free to move. The others have a solution of 0."""

    is_definite: Array

    @abc.abstractmethod
    def solve(self, push: Array) -> Array:
        """The change of z that cancels this change of the gradient. It is linear in that."""


@tree_class
class _Inverted(Hessian):
    inverse: Array
    is_definite: Array

    @classmethod
    def at(cls, objective: Objective, z: Array, free: Array, least: Array) -> "_Inverted":
        H = -hessian(objective.value, z, *objective.likelihood.modes)
        H = jnp.where(free[:, None] & free, H, np.eye(len(z), dtype=z.dtype))
        scale = unit_scale(lax.stop_gradient(H))
        H = scale[:, None] * H * scale
        definite = jnp.linalg.eigvalsh(lax.stop_gradient(H))[0] > least
        inverse = jnp.linalg.inv(jnp.where(definite, H, np.eye(len(z), dtype=z.dtype)))
        return cls((scale * free)[:, None] * inverse * (scale * free), definite)

    def solve(self, push: Array) -> Array:
        return self.inverse @ push


class _Iterate(NamedTuple):
    steps: Array
    x: Array
    residual: Array
    direction: Array
    size: Array
    """The residual's square. It is NaN once the matrix has been found not to be definite."""


def _conjugate_gradients(times: Callable[[Array], Array], b: Array) -> Array:
    """The solution, or NaN. JAX's own does not tell if it has failed, or met a saddle."""
    enough = precision(b.dtype, _SOLVED_DIGITS) ** 2 * (b @ b)

    def step(old: _Iterate) -> _Iterate:
        curvature = old.direction @ (product := times(old.direction))
        length = jnp.where(curvature > 0, old.size / curvature, jnp.nan)
        x, residual = old.x + length * old.direction, old.residual - length * product
        size = residual @ residual
        return _Iterate(
            old.steps + 1, x, residual, residual + size / old.size * old.direction, size
        )

    def unfinished(state: _Iterate) -> Array:
        return (state.size > enough) & (state.steps < _STEPS_PER_PARAMETER * len(b))

    end = while_loop(unfinished, step, _Iterate(jnp.int32(0), 0 * b, b, b, b @ b))
    return jnp.where(end.size <= enough, end.x, jnp.nan)


@tree_class
class _ByProducts(Hessian):
    """No matrix of second derivatives is formed."""

    objective: Objective
    z: Array
    axes: Array
    """Columns, or a diagonal, on which the negative Hessian is near the identity. Those of the
    entries that are held are zero."""
    is_definite: Any = True

    @classmethod
    def scaled(cls, objective: Objective, z: Array, free: Array, least: Array) -> "_ByProducts":
        """For a point that no verdict has checked. A solve for a random vector does that."""
        rng, known = np.random.default_rng(0), lax.stop_gradient((objective, z))

        def balanced(scale: Array, signs: Array) -> tuple[Array, None]:
            rows = (lax.map(cls(*known, scale).times, signs) ** 2).mean(0)
            return scale * jnp.where(rows > 0, rows, 1) ** -0.25, None

        signs = jnp.asarray(rng.choice([-1, 1], (_ROUNDS, _PROBES, len(z))), z.dtype)
        scale = lax.scan(balanced, free * known[0].size(known[1]), signs)[0]
        b = free * rng.normal(size=len(z)).astype(z.dtype)
        x = _conjugate_gradients(cls(*known, scale).times, b)
        return cls(objective, z, scale, x @ b > least * (x @ x))

    def _from_axes(self, x: Array) -> Array:
        return self.axes @ x if self.axes.ndim == 2 else self.axes * x

    def _to_axes(self, push: Array) -> Array:
        return push @ self.axes if self.axes.ndim == 2 else push * self.axes

    def times(self, x: Array) -> Array:
        """The product with the negative Hessian, on the axes."""
        objective, direction = self.objective, self._from_axes(x)
        modes = objective.likelihood.modes
        return -self._to_axes(hessian_times(objective.value, self.z, direction, *modes))

    def solve(self, push: Array) -> Array:
        b = self._to_axes(push)
        x = lax.custom_linear_solve(self.times, b, _conjugate_gradients, symmetric=True)
        return self._from_axes(x)


@compiled
def hessian_at(
    objective: Objective, z: Array, free: Array, root: Array, tolerance: Array
) -> Hessian:
    """`root` is the verdict's, which has no columns if nothing has been checked.

    In that case a ridge may be curved by as much as the `tolerance` leaves of its gradient. A
    boundary that is no bound of one entry is known only from the root, which lies along it.
    """
    least = jnp.maximum(flatness(z.dtype), 0 if root.size else tolerance)
    if len(z) <= FEW_PARAMETERS and not (root.size and objective.layout.is_open.any()):
        return _Inverted.at(objective, z, free, least)
    if not root.size:
        return _ByProducts.scaled(objective, z, free, least)
    axes = lax.stop_gradient(objective.free_directions(z, root))
    return _ByProducts(objective, z, free[:, None] * axes)
