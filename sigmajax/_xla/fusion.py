"""`fuse`: a function that keeps its meaning under every transformation, and is compiled well."""

from collections.abc import Callable
from functools import partial
from typing import Any

from jax import Array

from sigmajax._xla.derivatives import has_gradient, jvp_by_gradient, jvp_of, with_rule
from sigmajax._xla.switch import fast
from sigmajax._xla.tracing import Traced, as_one_operation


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
        bind = fast().bind if fast() else _plain_scalar
        return as_one_operation(partial(bind, scalar=scalar, in_turn=in_turn), function, *args)

    return fused


def _plain_scalar(traced: Traced, operands: list[Array], **_: bool) -> list[Array]:
    def derivative(*along: Any) -> Any:
        if has_gradient(traced, *along[:2]):
            return jvp_by_gradient(traced, *along)
        return jvp_of(traced.flat, *along)

    return with_rule(traced.flat, derivative)(*operands)


def forward_only(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the scalars fused inside it differentiated directly if they can be."""
    return fast().without_gradients(function) if fast() else function
