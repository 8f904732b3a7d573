"""`fuse`: a function that keeps its meaning under every transformation, and is compiled well."""

import contextlib
import contextvars
import enum
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from sigmajax._xla.sharding import vary_together, varying_axes
from sigmajax._xla.switch import fast
from sigmajax._xla.tracing import Traced, merge, pick

FORWARD_LIMIT = 3
"""A gradient with up to this many entries is faster in forward mode. See `benchmarks.scaling`."""


def _value_and_forward_gradient(function: Callable[[Any], Array]) -> Callable[[Any], Any]:
    gradient_and_value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)
    return lambda x: gradient_and_value(x)[::-1]


def fuse(
    function: Callable[..., Any], *, scalar: bool = False, once: bool = False
) -> Callable[..., Any]:
    """Wrap a function of pytrees whose cost is a loop.

    With `scalar`, its result is one number, and its derivative comes from a fused gradient, in
    the faster mode. That derivative is zero where the number is not finite.
    With `once`, its own batch is run too seldom to repay compiling it for vector lanes.
    """

    def fused(*args: Any) -> Any:
        if not (scalar or fast()):
            return function(*args)
        traced, closure = Traced.of(function, *args)
        if traced.jaxpr.effects:
            return traced(closure, *args)
        operands = [*closure, *jax.tree.leaves(args)]
        if fast():
            results = fast().bind(traced, operands, scalar, once)
        else:
            results = _plain_scalar(traced, operands)
        return jax.tree.unflatten(traced.structure, results)

    return fused


def _plain_scalar(traced: Traced, operands: list[Array]) -> list[Array]:
    @jax.custom_jvp
    def run(*operands: Array) -> list[Array]:
        return traced.flat(*operands)

    def derivative(primals: Any, tangents: Any) -> Any:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        return differentiated(traced, primals, moving, True)(*primals, *pick(tangents, moving))

    run.defjvp(derivative, symbolic_zeros=True)
    return run(*operands)


def differentiated(
    traced: Traced, primals: Sequence[Array], moving: Sequence[bool], scalar: bool
) -> Callable[..., Any]:
    """The function from operands like `primals`, and the `moving` ones' tangents, to the jvp."""
    # Inside `shard_map`, the gradient for an operand that all devices share is summed over them.
    alike = len({varying_axes(x) for x in (*pick(primals, moving), vary_together(primals)[0])}) == 1
    by_gradient = scalar and alike and traced.reversible()

    def single(*both: Array) -> Any:
        operands, directions = both[: len(primals)], list(both[len(primals) :])

        def function(chosen: list[Array]) -> list[Array]:
            return traced.flat(*merge(chosen, operands, moving))

        if not by_gradient:
            return jax.jvp(function, (pick(operands, moving),), (directions,))
        few = sum(d.size for d in directions) <= FORWARD_LIMIT and traced.forward_differentiable()
        differentiate = _value_and_forward_gradient if few else jax.value_and_grad
        sweep = fuse(differentiate(lambda chosen: function(chosen)[0]))
        value, gradients = sweep(pick(operands, moving))
        gradients = [jnp.where(jnp.isfinite(value), g, 0) for g in gradients]
        slope = sum((g * d).sum() for g, d in zip(gradients, directions, strict=True))
        return [value], [jnp.asarray(slope, value.dtype)]

    return single


def forward_only(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the scalars fused inside it differentiated directly if they can be."""
    return fast().without_gradients(function) if fast() else function


class Effort(enum.IntEnum):
    """How far fused functions are rewritten. Each level runs faster and takes longer to compile."""

    AS_WRITTEN = 0
    KERNELS = 1
    FULL = 2
    """Also vector lanes for a batch, and kernels for matrices of medium size."""


EFFORT = contextvars.ContextVar("effort", default=Effort.FULL)


@contextlib.contextmanager
def lowered_with(effort: Effort) -> Iterator[None]:
    """Set the effort for what is lowered inside."""
    token = EFFORT.set(effort)
    try:
        yield
    finally:
        EFFORT.reset(token)
