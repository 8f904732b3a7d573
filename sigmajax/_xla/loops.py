"""Loops whose length is only known at run time, inside code that reverse mode differentiates."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._xla.derivatives import with_rule
from sigmajax._xla.tracing import Traced, merge, pick


def _real(arrays: list[Array]) -> list[Array]:
    """With the two parts of each complex one stacked, since `jacfwd` needs real numbers."""
    return [jnp.stack([x.real, x.imag]) if jnp.iscomplexobj(x) else x for x in arrays]


def _joined(parts: list[Array], like: list[Array]) -> list[Array]:
    """The inverse of `_real`."""
    pairs = zip(parts, like, strict=True)
    return [lax.complex(x[0], x[1]) if jnp.iscomplexobj(old) else x for x, old in pairs]


def _along(jacobian: Array, direction: Array) -> Array:
    return jnp.tensordot(jacobian, direction, direction.ndim)


def by_jacobian(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, which may hold a `while_loop`, with derivatives from its Jacobian.

    The Jacobian is found in forward mode, for the numbers that have a derivative, closed-over ones
    included. Reverse mode then has only a product to transpose, and needs no bound on the loop.
    """
    traced, closure = Traced.of(function, *args)

    def derivative(operands: Any, moving: Any, tangents: Any) -> Any:
        chosen = pick(operands, moving)

        def results_twice(parts: list[Array]) -> Any:
            return (traced.flat(*merge(_joined(parts, chosen), operands, moving)),) * 2

        jacobians, results = by_jacobian(jax.jacfwd(results_twice, has_aux=True), _real(chosen))
        directions = _real(tangents)
        return results, [
            jnp.asarray(sum(map(_along, row, directions)), y.dtype)
            for y, row in zip(results, jacobians, strict=True)
        ]

    run = with_rule(traced.flat, derivative)
    return jax.tree.unflatten(traced.structure, run(*closure, *jax.tree.leaves(args)))


def as_constant(function: Callable[[], Any]) -> Any:
    """`function()`, which may hold a `while_loop`, with no derivative in any mode."""
    traced, closure = Traced.of(function)

    @jax.custom_jvp
    def run(closure: list[Array]) -> Any:
        return traced(closure)

    run.defjvp(lambda operands, _: (result := run(*operands), jax.tree.map(jnp.zeros_like, result)))
    return lax.stop_gradient(run(lax.stop_gradient(closure)))


def without_derivative(function: Callable[..., Any], *args: Any, reason: str) -> Any:
    """`function(*args)`. Asking for its derivative is a ValueError that gives the reason."""
    traced, closure = Traced.of(function, *args)
    run = jax.custom_jvp(lambda closure, args: traced(closure, *args))

    @run.defjvp
    def refuse(operands: Any, tangents: Any) -> Any:
        raise ValueError(reason)

    return run(closure, args)
