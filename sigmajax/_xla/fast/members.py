"""Reach the values of a batch under an eager `vmap`, where they are known but wrapped."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax._src.interpreters.batching import BatchTracer
from jax.extend.core import Primitive
from jax.interpreters import batching

from sigmajax._xla.host import is_traced

_Batched = Callable[[list[Any], list[bool]], list[Any]]
"""Takes operands, with flags for those that lead with the batch. All its results lead with it."""


def is_known_batch(leaves: Sequence[Any]) -> bool:
    """Whether these are under one `vmap` and no other transformation, on one CPU."""
    tracers = list(filter(is_traced, leaves))
    if not all(isinstance(x, BatchTracer) and x._trace is tracers[0]._trace for x in tracers):
        return False
    values = [x.val if is_traced(x) else x for x in leaves]
    if not tracers or any(map(is_traced, values)) or tracers[0]._trace.axis_data.size == 0:
        return False
    homes: Any = (x.sharding.device_set for x in values if isinstance(x, jax.Array))
    return all([device.platform for device in home] == ["cpu"] for home in homes)


_members_p = Primitive("sigmajax_members")
_members_p.multiple_results = True


def _unwrapped(_: Any, operands: Any, axes: Any, *, function: _Batched) -> tuple[Any, Any]:
    mapped = [axis is not None for axis in axes]
    leading = [
        x if axis in (None, 0) else np.moveaxis(np.asarray(x), axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]
    results = function(leading, mapped)
    return results, [0] * len(results)


batching.fancy_primitive_batchers[_members_p] = _unwrapped


def on_members(function: _Batched, leaves: Sequence[Any]) -> list[Any]:
    """Call the function outside the `vmap`, on the whole of a batch that `is_known_batch`."""
    return _members_p.bind(*leaves, function=function)
