"""Branches and checkpoints that keep a scan cheap."""

from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._xla.derivatives import jvp_of, with_rule
from sigmajax._xla.switch import fast
from sigmajax._xla.tracing import Traced

_T = TypeVar("_T")


def _zeros(like: Any) -> Array:
    zeros, axes = jnp.zeros(like.shape, like.dtype), tuple(like.manual_axis_type.varying)
    return lax.pcast(zeros, axes, to="varying") if axes else zeros


def lean(function: Callable[..., Any]) -> Callable[..., Any]:
    """A checkpoint that may have to be transposed, which JAX's coming implementation cannot do."""
    return jax.checkpoint(function, prevent_cse=False) if fast() else function


def tangent_only(x: Array) -> Array:
    """Zeros that have the derivatives of x, of every order. x itself need not be computed."""
    return fast().tangent_only(x) if fast() else x - lax.stop_gradient(x)


def sealed(function: Callable[..., Any], *args: Any) -> Any:
    """`function(*args)`, as one operation that reverse mode passes over without looking inside.

    It is for a large function whose arguments have no derivative. If they do have one, it is found
    as usual.
    """
    traced, closure = Traced.of(function, *args)
    inner = jax.jit(traced.flat)
    outer = with_rule(inner, partial(jvp_of, inner))
    return jax.tree.unflatten(traced.structure, outer(*closure, *jax.tree.leaves(args)))


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Array) -> Array:
    return flag


_any_in_batch.def_vmap(lambda size, mapped, flags: (_any_in_batch(flags.any()), False))


def when_any(flag: Array, rare: Callable[..., Any], *args: Any) -> Any:
    """`rare(*args)` if `flag`, else zeros. Unlike `lax.cond`, it stays a branch under `vmap`."""
    traced, closure = Traced.of(rare, *args)

    def seldom(*args: Any) -> Any:
        return traced(*args)

    def zeros(*_: Any) -> Any:
        return jax.tree.map(_zeros, traced.result())

    # The checkpoint keeps reverse mode from saving the rare branch's intermediates in every step.
    branch = lean(jax.jit(seldom))
    choice = lean(lambda flag, *args: lax.cond(flag, branch, zeros, *args))
    results = choice(_any_in_batch(flag), closure, *args)
    return jax.tree.map(lambda result: jnp.where(flag, result, 0), results)


def fallback(flag: Array, instead: Callable[[], _T], usual: _T) -> _T:
    """`instead()` if `flag`, which seldom holds, and otherwise `usual`."""

    def exception() -> _T:
        return instead()

    return lax.cond(flag, jax.jit(exception), lambda: usual)


def unless_past(past: Array, step: Callable[[Any, Any], Any], carry: Any, row: Any) -> Any:
    """A scan's `step(carry, row)` or, `past` the rows that matter, the same carry and zeros."""
    outputs = []

    def work(carry: Any, row: Any) -> Any:
        carry, output = step(carry, row)
        outputs.append(jax.tree.map(jax.typeof, output))  # It is traced first, and only once.
        return carry, output

    def rest(carry: Any, row: Any) -> Any:
        return carry, jax.tree.map(_zeros, outputs[0])

    return lax.switch(past.astype(int), [work, rest], carry, row)
