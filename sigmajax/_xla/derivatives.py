"""The derivative of a traced function: directly or, if it gives one number, from its gradient."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from sigmajax._xla.settings import with_own_settings
from sigmajax._xla.sharding import vary_together, varying_axes
from sigmajax._xla.tracing import Traced, merge, pick

_Arrays = Sequence[Array]

FORWARD_LIMIT = 3
"""Up to this many entries, a gradient is faster in forward mode. See `benchmarks.speed.scaling`."""


def _value_and_forward_gradient(function: Callable[[Any], Array]) -> Callable[[Any], Any]:
    gradient_and_value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)
    return lambda x: gradient_and_value(x)[::-1]


def jvp_of(
    function: Callable[..., Any], operands: _Arrays, moving: Sequence[bool], tangents: _Arrays
) -> Any:
    """The results and their derivatives, along `tangents` of the `moving` operands."""
    chosen = pick(operands, moving)
    return jax.jvp(lambda xs: function(*merge(xs, operands, moving)), (chosen,), (list(tangents),))


def with_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, differentiated by `rule(operands, moving, the tangents of those that move)`."""

    @with_own_settings
    def derivative(operands: Any, tangents: Any) -> Any:
        moving = [not isinstance(tangent, SymbolicZero) for tangent in tangents]
        return rule(operands, moving, pick(tangents, moving))

    run = jax.custom_jvp(lambda *operands: function(*operands))
    run.defjvp(derivative, symbolic_zeros=True)
    return run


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
    fuse: Callable[[Any], Any] = lambda function: function,
) -> Any:
    """As `jvp_of`, from the gradient, whose function passes through `fuse`."""
    chosen = pick(operands, moving)
    few = sum(x.size for x in chosen) <= FORWARD_LIMIT and not any(map(jnp.iscomplexobj, chosen))
    forward = few and traced.forward_differentiable()
    differentiate = _value_and_forward_gradient if forward else jax.value_and_grad
    sweep = fuse(differentiate(lambda xs: traced.flat(*merge(xs, operands, moving))[0]))
    value, gradients = sweep(chosen)
    gradients = [jnp.where(jnp.isfinite(value), g, 0) for g in gradients]
    slope = sum((g * d).sum().real for g, d in zip(gradients, tangents, strict=True))
    return [value], [jnp.asarray(slope, value.dtype)]
