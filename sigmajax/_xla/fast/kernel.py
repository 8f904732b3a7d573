"""Turn a loop over small matrices into a single CPU kernel.

XLA launches a kernel for each group of operations and calls a library for each matrix product,
which on 5 by 5 matrices costs far more than the arithmetic. Here small products become
multiplications and sums, and a scan made only of operations known to be safe is marked
`xla_cpu_small_call`, which has XLA compile it as one function.
"""

import itertools
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive, jaxpr_as_fun
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.flatten_util import ravel_pytree
from jax.interpreters import mlir

from sigmajax._xla.effort import EFFORT, Effort
from sigmajax._xla.fast import medium
from sigmajax._xla.fast.extrema import with_extrema_stored
from sigmajax._xla.fast.operations import CONTROL, LOOPS, SUMS, VIEWS
from sigmajax._xla.fast.parameters import is_plain_control
from sigmajax._xla.fast.programs import edit, is_seldom, low
from sigmajax._xla.fast.rewrites import computed, expand_product, store
from sigmajax._xla.fast.sines import with_sines_grouped
from sigmajax._xla.fast.stages import in_stages
from sigmajax._xla.fast.unrolled import unroll
from sigmajax._xla.fast.zeros import pruned
from sigmajax._xla.tracing import SMALL, Traced, equations, merge, pick, scan_layout, size

# The type stubs of these two lack their usual constructors.
_FuncOp: Any = func.FuncOp
_CallOp: Any = func.CallOp

_LARGEST = 128 * SMALL
"""Elements in an array that a kernel computes. More are better shared out among threads."""

_HEAVY = 2**15
"""Numbers computed in a step, from which it costs little to launch each step as a kernel."""

_LARGEST_PACKED = 2048
"""Numbers in a carry that is worth packing. At 3,000, as in a batch, that costs a quarter more."""


def _lower_marked(context: Any, *operands: Any, original: Primitive, **params: Any) -> list[Any]:
    """A marked call to a function that holds the original primitive.

    XLA aborts on a marked function with an unused parameter, and its own passes can leave one. So
    the function returns every parameter too, and a barrier stops any being folded into it. Those
    that are constants already are copied inside, where the compiler can use their values.
    """
    context = context.replace(const_lowering={})  # A function cannot see its caller's constants.
    lower = partial(mlir.lower_fun(partial(original.bind, **params)), context)
    if context.dim_var_values:  # An export for any batch size or platform has hidden arguments.
        return lower(*operands)
    module = context.module_context
    passed = [not isinstance(operand.owner, stablehlo.ConstantOp) for operand in operands]
    hidden = (
        list(stablehlo.OptimizationBarrierOp(pick(operands, passed)).results) if any(passed) else []
    )
    takes = [operand.type for operand in hidden]
    gives = [mlir.aval_to_ir_type(module, aval) for aval in context.avals_out]
    function = _FuncOp("kernel", (takes, gives + takes), visibility="private", ip=module.ip)
    module.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        copies = [
            None if flag else stablehlo.constant(x.owner.value)
            for x, flag in zip(operands, passed, strict=True)
        ]
        inside = merge(list(block.arguments), copies, passed)
        func.return_([*lower(*inside), *block.arguments])
    call = _CallOp(function, hidden)
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    attributes: Any = {key: ir.StringAttr.get(value) for key, value in marks.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
    return list(call.results)[: len(gives)]


_kernel = Primitive("kernel")
_kernel.multiple_results = True
_kernel.def_effectful_abstract_eval(lambda *xs, original, **p: original.abstract_eval(*xs, **p))
mlir.register_lowering(_kernel, _lower_marked, cacheable=False)


def _marked(equation: JaxprEqn) -> JaxprEqn:
    params = {**equation.params, "original": equation.primitive}
    return equation.replace(primitive=_kernel, params=params)


def _safe(equation: JaxprEqn) -> bool:
    """Whether XLA can compile this equation inside a marked function."""
    name = equation.primitive.name
    if name in CONTROL or name in VIEWS:
        return True
    largest = max(map(size, (*equation.invars, *equation.outvars)), default=0)
    return (name in LOOPS and largest <= _LARGEST) or (name in SUMS and largest <= SMALL)


def _heavy(equation: JaxprEqn) -> bool:
    if equation.primitive is not lax.scan_p:
        return False
    own = equations(equation.params["jaxpr"].jaxpr, outside=("scan",))
    return sum(size(e.outvars[0]) for e in own if e.primitive.name in LOOPS) > _HEAVY


def _by_marked_steps(*operands: Array, **params: Any) -> list[Array]:
    """A scan whose step is marked, and whose carry, if small, is packed into few arrays.

    XLA copies each array after each step. It hands more than eight such tasks to another thread,
    and the loop then wanders from core to core, which takes up to half of its time.
    """
    first, last = itertools.accumulate(scan_layout(params))
    constants, start = operands[:first], operands[first:last]
    kinds = [jax.typeof(x).update(shape=(), weak_type=False) for x in start]
    real = next((kind for kind in kinds if jnp.issubdtype(kind.dtype, jnp.floating)), None)
    is_small = sum(x.size for x in start) <= _LARGEST_PACKED
    packed = [is_small and kind == real for kind in kinds]
    apart = [not flag for flag in packed]
    unravel = ravel_pytree(pick(start, packed))[1]

    def pack(carry: Any) -> Any:
        return ravel_pytree(pick(carry, packed))[0], pick(carry, apart)

    def unpack(carry: Any) -> list[Array]:
        return merge(carry[1], merge(unravel(carry[0]), start, packed), apart)

    @jax.jit
    def step(constants: Any, carry: Any, row: Any) -> Any:
        results = jaxpr_as_fun(params["jaxpr"])(*constants, *unpack(carry), *row)
        return pack(results[: len(start)]), results[len(start) :]

    def marked(*args: Any) -> Any:
        traced, closure = Traced.of(step, constants, *args)
        return replace(traced, jaxpr=edit(traced.jaxpr, _marked))(closure, constants, *args)

    carry, rows = lax.scan(
        marked, pack(start), operands[last:], params["length"], params["reverse"]
    )
    return [*unpack(carry), *rows]


def _mark_scan(equation: JaxprEqn) -> JaxprEqn | None:
    """Mark a scan or, if it is heavy, its step: LLVM is slow on many loops inside another."""
    if equation.primitive is not lax.scan_p or not equation.outvars:
        return None
    step = equation.params["jaxpr"]
    if unsafe := [e for e in equations(step.jaxpr) if not _safe(e)]:
        forms = [medium.written_out, *[medium.loop] * (EFFORT.get() is Effort.FULL)]
        if not (form := next((form for form in forms if all(map(form, unsafe))), None)):
            return None
        step = edit(step, lambda e: None if _safe(e) else form(e))
        equation = equation.replace(params={**equation.params, "jaxpr": step})
    if not _heavy(equation):
        return None if any(map(_heavy, equations(step.jaxpr))) else _marked(equation)
    return computed(equation, _by_marked_steps) if is_plain_control(equation) else None


def _for_small_arrays(equation: JaxprEqn) -> JaxprEqn | None:
    """What is seldom run gets only the rewrites that let it stay inside a kernel."""
    if is_seldom(equation):
        body = edit(equation.params["jaxpr"], lambda e: expand_product(e) or unroll(e))
        return equation.replace(params={**equation.params, "jaxpr": body})
    return expand_product(equation) or store(equation) or unroll(equation)


def as_kernels(function: Callable[..., list[Array]], *args: Array, one_cpu: bool) -> list[Array]:
    """Evaluate `function(*args)`. Only for lowering: the result can be transformed no further."""
    traced, closure = Traced.of(function, *args)
    traced = low(traced)
    jaxpr = pruned(traced.jaxpr)
    if one_cpu:
        jaxpr = with_sines_grouped(with_extrema_stored(in_stages(jaxpr)))
        jaxpr = edit(jaxpr, _for_small_arrays)
    jaxpr = edit(jaxpr, _mark_scan if one_cpu else expand_product)
    return replace(traced, jaxpr=jaxpr).flat(*closure, *args)
