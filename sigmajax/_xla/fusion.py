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

from sigmajax._xla.settings import with_own_settings
from sigmajax._xla.sharding import vary_together, varying_axes
from sigmajax._xla.switch import fast
from sigmajax._xla.tracing import Traced, merge, pick

_Arrays = Sequence[Array]

FORWARD_LIMIT = 3
"""A gradient with up to this many entries is faster in forward mode. See `benchmarks.scaling`."""


def _value_and_forward_gradient(function: Callable[[Any], Array]) -> Callable[[Any], Any]:
    gradient_and_value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)
    return lambda x: gradient_and_value(x)[::-1]


def fuse(
    function: Callable[..., Any], *, scalar: bool = False, in_turn: bool = False
) -> Callable[..., Any]:
    """Wrap a function of pytrees whose cost is a loop.

    With `scalar`, its result is one number, and its derivative comes from a fused gradient, in
    the faster mode. That derivative is zero where the number is not finite.
    With `in_turn`, its own batch would not repay compiling it for vector lanes.
    """

    def fused(*args: Any) -> Any:
        if not (scalar or fast()):
            return function(*args)
        traced, closure = Traced.of(function, *args)
        if traced.jaxpr.effects:
            return traced(closure, *args)
        operands = [*closure, *jax.tree.leaves(args)]
        if fast():
            results = fast().bind(traced, operands, scalar, in_turn)
        else:
            results = _plain_scalar(traced, operands)
        return jax.tree.unflatten(traced.structure, results)

    return fused


def _plain_scalar(traced: Traced, operands: list[Array]) -> list[Array]:
    @jax.custom_jvp
    def run(*operands: Array) -> list[Array]:
        return traced.flat(*operands)

    @with_own_settings
    def derivative(primals: Any, tangents: Any) -> Any:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        if has_gradient(traced, primals, moving):
            return jvp_by_gradient(traced, primals, moving, pick(tangents, moving))
        return jvp_of(traced.flat, primals, moving, pick(tangents, moving))

    run.defjvp(derivative, symbolic_zeros=True)
    return run(*operands)


def jvp_of(
    function: Callable[..., Any], operands: _Arrays, moving: Sequence[bool], tangents: _Arrays
) -> Any:
    """The results and their derivatives, along `tangents` of the `moving` operands."""
    chosen = pick(operands, moving)
    return jax.jvp(lambda xs: function(*merge(xs, operands, moving)), (chosen,), (list(tangents),))


def has_gradient(traced: Traced, operands: _Arrays, moving: Sequence[bool]) -> bool:
    """Whether `jvp_by_gradient` applies to a function whose result is one number."""
    # Inside `shard_map`, the gradient for an operand that all devices share is summed over them.
    axes = {varying_axes(x) for x in (*pick(operands, moving), vary_together(operands)[0])}
    return len(axes) == 1 and traced.reversible()


def jvp_by_gradient(
    traced: Traced,
    operands: _Arrays,
    moving: Sequence[bool],
    tangents: _Arrays,
    in_turn: bool = False,
) -> Any:
    """As `jvp_of`, from a fused gradient."""
    chosen = pick(operands, moving)
    few = sum(x.size for x in chosen) <= FORWARD_LIMIT and not any(map(jnp.iscomplexobj, chosen))
    forward = few and traced.forward_differentiable()
    differentiate = _value_and_forward_gradient if forward else jax.value_and_grad
    sweep = fuse(
        differentiate(lambda xs: traced.flat(*merge(xs, operands, moving))[0]), in_turn=in_turn
    )
    value, gradients = sweep(chosen)
    gradients = [jnp.where(jnp.isfinite(value), g, 0) for g in gradients]
    slope = sum((g * d).sum().real for g, d in zip(gradients, tangents, strict=True))
    return [value], [jnp.asarray(slope, value.dtype)]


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
