"""The function whose moments a rule is asked for."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import wrap
from sigmajax._xla import Traced, by_jacobian, static, tree_class, without_derivative

FEW = 10
"""So many results are handled sooner as they are than by way of the states or points that give
them: see `benchmarks.speed.scaling`."""

_NO_SECOND_DERIVATIVE = (
    "a gradient under rules.taylor() needs second derivatives of f and h, and JAX has none for a "
    "solver that they call: use a sigma-point rule, or with diffrax adjoint=diffrax.ForwardMode()"
)


@tree_class
class Integrand:
    """A function of a state (n,) at the inputs u, with what a rule must know of it."""

    function: Callable[[Array, Any], Array]
    angles: tuple[int, ...] = static(default=())
    """The results that are angles."""
    persistent: bool = static(default=False)
    """The function is a transition, so an angle comes out near where it went in."""
    interior: bool = static(default=False)
    """No derivative will be taken in a direction that raises the rank of the covariance."""
    affine: bool = static(default=False)
    """Its moments are to be exact, and need no rule."""
    initial_sds: Any = None
    """The states' standard deviations in the prior, by which to tell that one has died out."""
    noise_root: Array | None = None
    """If the last of the states are independent noise, their block of the covariance's factor."""
    u: Any = None

    def __call__(self, x: Array) -> Array:
        return self.function(x, self.u)

    def at(self, u: Any) -> "Integrand":
        """The function at these inputs."""
        return replace(self, u=u)

    def offsets(self, Y: Array, dX: Array) -> Array:
        """Y (d, N) less its first column, the short way round. dX is the points less the mean."""
        # A point straight across a sensor is half a turn away. Rounding must not pick its side.
        slack = 1024 * float(jnp.finfo(Y.dtype).eps)
        if self.angles and self.persistent:
            dX = dX[: len(Y)]
            return dX + wrap(Y - Y[:, :1] - dX, self.angles, axis=0, slack=slack)
        return wrap(Y - Y[:, :1], self.angles, axis=0, slack=slack)

    def trace(self, x: Array) -> tuple["Leading", list[Array]]:
        """The function of only those leading states that it reads, and its closed-over values."""
        traced, closure = Traced.of(self, x)
        needs_all = (self.angles and self.persistent) or self.noise_root is not None
        return Leading(traced, len(x) if needs_all else traced.leading_reads(), len(x)), closure


@dataclass(frozen=True)
class Leading:
    """A function of the first k of n states."""

    traced: Traced
    k: int
    n: int

    def __call__(self, closure: list[Array], x: Array) -> Array:
        return self.traced(closure, jnp.pad(x, (0, self.n - self.k)))

    def tangent(self, closure: list[Array], x: Array) -> tuple[Array, Array]:
        """The value and the Jacobian, in whichever mode the function allows."""

        def both(x: Array) -> tuple[Array, Array]:
            many = self.traced.result().size > max(self.k, FEW)
            forward = many and self.traced.forward_differentiable()
            mode = jax.jacrev if self.traced.reversible() and not forward else jax.jacfwd
            return mode(lambda x: (self(closure, x),) * 2, has_aux=True)(x)[::-1]

        if self.traced.forward_differentiable() or (adjoint := Traced.of(both, x)[0]).reversible():
            return both(x)
        # A solver's own adjoint may be a loop that only forward mode can differentiate again.
        if adjoint.forward_differentiable():
            return by_jacobian(both, x)
        return without_derivative(both, x, reason=_NO_SECOND_DERIVATIVE)
