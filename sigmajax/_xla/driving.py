"""Run code written against `host.py` from Python where that is sooner, and compiled where not."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import lax

from sigmajax._xla.compiling import compiled
from sigmajax._xla.fusion import fuse
from sigmajax._xla.host import is_eager, is_traced, staging
from sigmajax._xla.loops import as_constant
from sigmajax._xla.switch import fast
from sigmajax._xla.tracing import merge, pick

_MOST_MEMBERS = 400
"""Of a batch that Python drives. At 20 ms each, more would take longer than compiling it whole."""


@compiled
def _compiled_whole(*args: Any, solve: Callable[..., Any], **options: Any) -> Any:
    return fuse(partial(solve, **options))(*args)


def _in_turn(solve: Callable[..., Any], args: Any, options: dict[str, Any]) -> Any:
    """Under an eager `vmap`. Only a large batch is compiled whole, so no later call has to wait."""
    leaves, structure = jax.tree.flatten(args)
    shape_of_result = []

    def whole(*leaves: Any) -> Any:
        return _compiled_whole(*jax.tree.unflatten(structure, leaves), solve=solve, **options)

    def batch(operands: list[Any], mapped: list[bool]) -> list[Any]:
        if len(pick(operands, mapped)[0]) > _MOST_MEMBERS:
            results = jax.vmap(whole, tuple(0 if flag else None for flag in mapped))(*operands)
        else:
            with np.errstate(all="ignore"):
                each = [
                    solve(*jax.tree.unflatten(structure, merge(own, operands, mapped)), **options)
                    for own in zip(*map(np.asarray, pick(operands, mapped)), strict=True)
                ]
            results = jax.device_put(jax.tree.map(lambda *parts: np.stack(parts), *each))
        shape_of_result.append(jax.tree.structure(results))
        return jax.tree.leaves(results)

    results = fast().on_members(batch, leaves)
    return jax.tree.unflatten(shape_of_result[0], results)


def run_on_host_or_compiled(solve: Callable[..., Any], *args: Any, **options: Any) -> Any:
    """`solve(*args, **options)`: driven from Python if the values are known, and else compiled.

    The result has no derivative, so the caller must attach one, or a refusal.
    """
    if staging():
        return as_constant(lambda: _compiled_whole(*args, solve=solve, **options))
    args = jax.tree.map(lambda x: lax.stop_gradient(x) if is_traced(x) else x, args)
    if is_eager(args):
        with np.errstate(all="ignore"):
            return jax.device_put(solve(*args, **options))
    on_cpu = jax.default_backend() == "cpu"  # An accelerator is only fast on a whole batch.
    if on_cpu and fast() and fast().is_known_batch(jax.tree.leaves(args)):
        return _in_turn(solve, args, options)
    return _compiled_whole(*args, solve=solve, **options)
