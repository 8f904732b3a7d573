"""The primitive behind `fuse`.

The function becomes one primitive that only records the `vmap`s applied to it, so that the choice
of code is left until the platform is known. One CPU runs a large batch of small models in vector
lanes, and any other batch one member after another. Accelerators and sharded programs get the
ordinary vectorised code.
"""

import dataclasses
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

from sigmajax._xla.derivatives import has_gradient, jvp_by_gradient, jvp_of
from sigmajax._xla.effort import EFFORT, Effort
from sigmajax._xla.fast import lanes
from sigmajax._xla.fast.extrema import with_extrema_stored
from sigmajax._xla.fast.kernel import as_kernels
from sigmajax._xla.fast.programs import edit, low, split
from sigmajax._xla.fast.straight import straightened
from sigmajax._xla.fast.zeros import pruned
from sigmajax._xla.settings import with_own_settings
from sigmajax._xla.tracing import Traced, as_one_operation, batch_sizes, merge, pick, vectorized

_Flat = Callable[..., list[Array]]
_Levels = tuple[tuple[bool, ...], ...]
"""For each `vmap`, innermost first, which arguments have its axis in front."""


fused_p = Primitive("sigmajax_fused")
fused_p.multiple_results = True


def bind(traced: Traced, operands: Sequence[Array], scalar: bool, in_turn: bool) -> list[Array]:
    """Apply the function as one primitive."""
    return fused_p.bind(*operands, traced=traced, levels=(), scalar=scalar, in_turn=in_turn)


def without_gradients(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with nothing inside it fused as a scalar."""

    def plain(equation: JaxprEqn) -> JaxprEqn | None:
        ours = equation.primitive is fused_p
        return equation.replace(params={**equation.params, "scalar": False}) if ours else None

    def run(*args: Any) -> Any:
        traced, closure = Traced.of(function, *args)
        return dataclasses.replace(traced, jaxpr=edit(traced.jaxpr, plain))(closure, *args)

    return run


def _outermost(traced: Traced, levels: _Levels, in_turn: bool, *operands: Array) -> list[Array]:
    """Run that batch in lanes or in turn, after computing once what all its members share."""
    varying = [any(flags) for flags in zip(*levels, strict=True)]
    common, rest = split(traced, varying)
    shared = as_kernels(common.flat, *pick(operands, [not v for v in varying]), one_cpu=True)
    operands = (*operands, *shared)
    *inner, outer = ((*mapped, *[False] * len(shared)) for mapped in levels)
    members = pick(operands, outer)
    wanted = EFFORT.get() is Effort.FULL and not (in_turn and len(levels) == 1)
    if wanted and lanes.repay(rest, members[0].shape[0]):
        return lanes.in_blocks(rest, inner, outer, operands)

    def member(own: list[Array]) -> list[Array]:
        own = merge(own, operands, outer)
        return fused_p.bind(*own, traced=rest, levels=tuple(inner), scalar=False, in_turn=in_turn)

    return lax.map(member, members)


@fused_p.def_impl
def _eager(*operands: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(fused_p.bind, **params))(*operands)


@fused_p.def_abstract_eval
def _shapes(*operands: Any, traced: Traced, levels: _Levels, **_: Any) -> list[Any]:
    results = [variable.aval for variable in traced.jaxpr.outvars]
    for size in batch_sizes(levels, operands):
        results = [unmapped_aval(size, 0, aval) for aval in results]
    return results


@with_own_settings
def _batch(
    _: Any,
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    traced: Traced,
    levels: _Levels,
    **rest: Any,
) -> tuple[list[Array], list[Any]]:
    mapped = tuple(axis is not None for axis in axes)
    if not any(mapped):
        results = fused_p.bind(*operands, traced=traced, levels=levels, **rest)
        return results, [None] * len(results)
    operands = [
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]
    results = fused_p.bind(*operands, traced=traced, levels=(*levels, mapped), **rest)
    return results, [0] * len(results)


@with_own_settings
def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    *,
    traced: Traced,
    levels: _Levels,
    scalar: bool,
    in_turn: bool,
) -> Any:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
    if not (scalar and has_gradient(traced, primals, moving)):
        # Batched first: a batched branch holds `stop_gradient`, which no tangent may pass through.
        return jvp_of(vectorized(traced.flat, levels), primals, moving, pick(tangents, moving))

    def fuse(gradient: Callable[..., Any]) -> Callable[..., Any]:
        return partial(as_one_operation, partial(bind, scalar=False, in_turn=in_turn), gradient)

    def single(*both: Array) -> Any:
        return jvp_by_gradient(traced, both[: len(primals)], moving, both[len(primals) :], fuse)

    widened = tuple((*mapped, *pick(mapped, moving)) for mapped in levels)
    return vectorized(single, widened)(*primals, *pick(tangents, moving))


def _as_written(function: _Flat, *operands: Array) -> list[Array]:
    """Without its dead code, and with only the one rewrite that is needed for a right result."""
    traced, closure = Traced.of(function, *operands)
    traced = low(traced)
    safe = dataclasses.replace(traced, jaxpr=with_extrema_stored(pruned(traced.jaxpr)))
    return safe.flat(*closure, *operands)


@with_own_settings
def _lower(
    context: Any,
    *operands: Any,
    traced: Traced,
    levels: _Levels,
    in_turn: bool,
    cpu: bool,
    **_: Any,
) -> Any:
    one_cpu = cpu and _on_one_device(context.module_context.axis_context)
    function: _Flat = partial(as_kernels, vectorized(traced.flat, levels), one_cpu=one_cpu)
    if not cpu:
        whole = partial(straightened, vectorized(traced.flat, levels))
        function = partial(as_kernels, whole, one_cpu=False)
    elif EFFORT.get() is Effort.AS_WRITTEN:
        function = partial(_as_written, vectorized(traced.flat, levels))
    elif one_cpu and not levels:
        function = partial(as_kernels, partial(lanes.inlined, traced), one_cpu=True)
    elif one_cpu and levels:
        function = partial(_outermost, traced, levels, in_turn)
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _on_one_device(axes: Any) -> bool:
    """True for a program on one device, and for the inside of a `shard_map` over a whole mesh."""
    if hasattr(axes, "manual_axes"):
        return set(axes.manual_axes) == set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", None) == 1


batching.fancy_primitive_batchers[fused_p] = _batch
ad.primitive_jvps[fused_p] = _jvp
mlir.register_lowering(fused_p, partial(_lower, cpu=False))
mlir.register_lowering(fused_p, partial(_lower, cpu=True), platform="cpu")
