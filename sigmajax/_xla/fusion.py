"""`fuse`: a function that keeps its meaning under every transformation, and is compiled well.

The function becomes one primitive that only records the `vmap`s applied to it, so that the choice
of code is left until the platform is known. One CPU runs the batch members in turn, each as a
single kernel; a member that iterates for long then holds up no other. Accelerators and sharded
programs get the ordinary vectorised code.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive, unmapped_aval
from jax.interpreters import ad, batching, mlir

from sigmajax._xla.kernel import as_kernels
from sigmajax._xla.sharding import vary_together, varying_axes
from sigmajax._xla.tracing import Traced, edit, merge, pick

_Flat = Callable[..., list[Array]]
_Levels = tuple[tuple[bool, ...], ...]
"""For each `vmap`, innermost first, which arguments have its axis in front."""

FORWARD_LIMIT = 3
"""A gradient with up to this many entries is faster in forward mode. See `benchmarks.scaling`."""

_fused = Primitive("sigmajax_fused")
_fused.multiple_results = True


def fuse(function: Callable[..., Any], *, scalar: bool = False) -> Callable[..., Any]:
    """Wrap a function of pytrees whose cost is a loop.

    With `scalar`, its result is one number, and its derivative comes from a fused gradient, in
    the faster mode. That derivative is zero where the number is not finite.
    """

    def fused(*args: Any) -> Any:
        traced, closure = Traced.of(function, *args)
        if traced.jaxpr.effects:
            return traced(closure, *args)
        operands = [*closure, *jax.tree.leaves(args)]
        results = _fused.bind(*operands, traced=traced, levels=(), scalar=scalar)
        return jax.tree.unflatten(traced.structure, results)

    return fused


def forward_only(function: Callable[..., Any]) -> Callable[..., Any]:
    """`function`, with the scalars fused inside it differentiated directly, not by a gradient."""

    def plain(equation: JaxprEqn) -> JaxprEqn | None:
        ours = equation.primitive is _fused
        return equation.replace(params={**equation.params, "scalar": False}) if ours else None

    def run(*args: Any) -> Any:
        traced, closure = Traced.of(function, *args)
        return dataclasses.replace(traced, jaxpr=edit(traced.jaxpr, plain))(closure, *args)

    return run


def recomputed(step: Callable[..., Any], carry: Any, length: int) -> Callable[..., Any]:
    """Have reverse mode store only the carry of each step of a scan, and recompute the rest.

    That is faster for small matrices, and bounds the memory of a long series. For a short series
    of large matrices, storing everything is faster.
    """
    size = max((x.size for x in jax.tree.leaves(carry)), default=0)
    stores_all = size >= 256 and size * length <= 2**19
    return step if stores_all else jax.checkpoint(step, prevent_cse=False)


def _vectorized(function: _Flat, levels: _Levels) -> _Flat:
    for mapped in levels:
        function = jax.vmap(function, tuple(0 if flag else None for flag in mapped))
    return function


def _in_turn(traced: Traced, levels: _Levels, *operands: Array) -> list[Array]:
    """Loop over the outermost batch, after computing once what all the members share."""
    varying = [any(flags) for flags in zip(*levels, strict=True)]
    common, rest = traced.split(varying)
    shared = as_kernels(common.flat, *pick(operands, [not v for v in varying]), one_cpu=True)
    inner = tuple((*mapped, *[False] * len(shared)) for mapped in levels[:-1])

    def member(xs: list[Array]) -> list[Array]:
        own = merge(xs, operands, levels[-1])
        return _fused.bind(*own, *shared, traced=rest, levels=inner, scalar=False)

    return lax.map(member, pick(operands, levels[-1]))


@_fused.def_impl
def _eager(*operands: Array, **params: Any) -> list[Array]:
    with jax.disable_jit(False):
        return jax.jit(partial(_fused.bind, **params))(*operands)


@_fused.def_abstract_eval
def _shapes(*operands: Any, traced: Traced, levels: _Levels, scalar: bool) -> list[Any]:
    results = [variable.aval for variable in traced.jaxpr.outvars]
    for depth, mapped in enumerate(levels):
        i = mapped.index(True)
        axis = sum(outer[i] for outer in levels[depth + 1 :])
        results = [unmapped_aval(operands[i].shape[axis], 0, aval) for aval in results]
    return results


def _batch(
    operands: Sequence[Array],
    axes: Sequence[int | None],
    *,
    traced: Traced,
    levels: _Levels,
    **rest: Any,
) -> tuple[list[Array], list[int]]:
    mapped = tuple(axis is not None for axis in axes)
    operands = [
        x if axis is None else jnp.moveaxis(x, axis, 0)
        for x, axis in zip(operands, axes, strict=True)
    ]
    results = _fused.bind(*operands, traced=traced, levels=(*levels, mapped), **rest)
    return results, [0] * len(results)


def _value_and_forward_gradient(function: Callable[[Any], Array]) -> Callable[[Any], Any]:
    gradient_and_value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)
    return lambda x: gradient_and_value(x)[::-1]


def _jvp(
    primals: Sequence[Array],
    tangents: Sequence[Any],
    *,
    traced: Traced,
    levels: _Levels,
    scalar: bool,
) -> Any:
    moving = [not isinstance(tangent, ad.Zero) for tangent in tangents]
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

    widened = tuple((*mapped, *pick(mapped, moving)) for mapped in levels)
    return _vectorized(single, widened)(*primals, *pick(tangents, moving))


_AS_WRITTEN = contextvars.ContextVar("as_written", default=False)


@contextlib.contextmanager
def as_written(flag: bool) -> Iterator[None]:
    """Lower fused functions without the rewrites, which little work does not repay."""
    token = _AS_WRITTEN.set(flag)
    try:
        yield
    finally:
        _AS_WRITTEN.reset(token)


def _lower(
    context: Any, *operands: Any, traced: Traced, levels: _Levels, scalar: bool, cpu: bool
) -> Any:
    one_cpu = cpu and _on_one_device(context.module_context.axis_context)
    function: _Flat = partial(as_kernels, _vectorized(traced.flat, levels), one_cpu=one_cpu)
    if _AS_WRITTEN.get():
        function = _vectorized(traced.flat, levels)
    elif one_cpu and levels:
        function = partial(_in_turn, traced, levels)
    return mlir.lower_fun(function, multiple_results=True)(context, *operands)


def _on_one_device(axes: Any) -> bool:
    """True for a program on one device, and for the inside of a `shard_map` over a whole mesh."""
    if hasattr(axes, "manual_axes"):
        return set(axes.manual_axes) == set(axes.mesh.axis_names)
    return getattr(axes, "num_devices", None) == 1


batching.primitive_batchers[_fused] = _batch
ad.primitive_jvps[_fused] = _jvp
mlir.register_lowering(_fused, partial(_lower, cpu=False))
mlir.register_lowering(_fused, partial(_lower, cpu=True), platform="cpu")


@jax.custom_batching.custom_vmap
def _any_in_batch(flag: Array) -> Array:
    return flag


_any_in_batch.def_vmap(lambda size, mapped, flags: (_any_in_batch(flags.any()), False))


def when_any(flag: Array, rare: Callable[..., Any], *args: Any) -> Any:
    """`rare(*args)` if `flag`, else zeros. Unlike `lax.cond`, it stays a branch under `vmap`."""
    traced, closure = Traced.of(rare, *args)

    def zeros(*_: Any) -> Any:
        return jax.tree.map(ad.zeros_like_aval, traced.result())

    # The checkpoint keeps reverse mode from saving the rare branch's intermediates in every step.
    branch = jax.checkpoint(traced.__call__, prevent_cse=False)
    choice = jax.checkpoint(
        lambda flag, *args: lax.cond(flag, branch, zeros, *args), prevent_cse=False
    )
    results = choice(_any_in_batch(flag), closure, *args)
    return jax.tree.map(lambda result: jnp.where(flag, result, 0), results)


def unless_past(past: Array, step: Callable[[Any, Any], Any], carry: Any, row: Any) -> Any:
    """A scan's `step(carry, row)` or, `past` the rows that matter, the same carry and zeros."""
    outputs = []

    def work(carry: Any, row: Any) -> Any:
        carry, output = step(carry, row)
        outputs.append(jax.tree.map(jax.typeof, output))  # It is traced first, and only once.
        return carry, output

    def rest(carry: Any, row: Any) -> Any:
        return carry, jax.tree.map(ad.zeros_like_aval, outputs[0])

    return lax.switch(past.astype(int), [work, rest], carry, row)
