"""Decide whether a batch runs in lanes, and cut it into blocks that stay in the cache."""

from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn

from sigmajax._xla.fast.kernel import as_kernels
from sigmajax._xla.fast.lanes.arrays import Wide, widened, written_out
from sigmajax._xla.fast.lanes.interpreter import fused
from sigmajax._xla.fast.operations import CONTROL, LOOPS, VIEWS
from sigmajax._xla.fast.programs import low
from sigmajax._xla.fast.unrolled import unroll
from sigmajax._xla.sharding import vary_like, vary_together
from sigmajax._xla.tracing import SMALL, Traced, inner_jaxprs, merge, pick, size

FEWEST = 16
"""Members. With fewer, the gain is too small for the longer compilation."""

_WIDTH = 48
"""A full block has from this many lanes to twice as many. LLVM unrolls a shorter loop entirely,
before it would have vectorised it."""

_MOST_STORED = 2**20
"""Elements in one member's largest array, of which a block holds one for each lane."""

_FEW_STEPS = 8
"""So short a scan may call a library, as an optimiser's does."""


def _suits(equation: JaxprEqn, repeated: bool) -> bool:
    """Whether lanes suit an equation, which may be `repeated` in a scan of many steps."""
    name, params = equation.primitive.name, equation.params
    largest = max(map(size, equation.outvars), default=0)
    if largest > _MOST_STORED or name in ("pure_callback", "ffi_call"):
        return False
    if name in CONTROL or "traced" in params:
        steps = params.get("length", 1)
        repeated = repeated or not isinstance(steps, int) or steps > _FEW_STEPS
        inner = [low(params["traced"]).jaxpr] if "traced" in params else inner_jaxprs(equation)
        return all(_suits(e, repeated) for jaxpr in inner for e in jaxpr.eqns)
    if not repeated or name in VIEWS or 0 in map(size, equation.invars):
        return True
    return largest <= SMALL and bool(name in LOOPS or written_out(equation) or unroll(equation))


def repay(traced: Traced, members: Any) -> bool:
    """Whether lanes are the faster way: for many members, whose steps call no library."""
    many = isinstance(members, int) and members >= FEWEST
    return many and all(_suits(e, False) for e in low(traced).jaxpr.eqns)


def in_blocks(
    traced: Traced, inner: Any, mapped: Sequence[bool], operands: Sequence[Array]
) -> list[Array]:
    """Run the batch that is in front of the `mapped` operands. `inner` are the levels within it."""
    members = len(pick(operands, mapped)[0])
    blocks = max(1, members // _WIDTH)
    width = 4 * -(-members // (4 * blocks))

    def block(places: Array, *operands: Array) -> list[Array]:
        active, _ = vary_together((places < members, operands))
        taken = (x.at[places].get(mode="clip") for x in pick(operands, mapped))
        own = [Wide(vary_like(active, jnp.moveaxis(x, 0, -1))) for x in taken]
        results = fused(merge(own, operands, mapped), active, traced=traced, levels=inner)
        return [jnp.moveaxis(widened(y, active), -1, 0) for y in results]

    def run(places: Array) -> list[Array]:
        return as_kernels(block, places, *operands, one_cpu=True)

    results = lax.map(run, jnp.arange(blocks * width).reshape(blocks, width))
    return [y.reshape(blocks * width, *y.shape[2:])[:members] for y in results]
