"""Turn a loop over small matrices into a single CPU kernel.

XLA launches a kernel for each group of operations and calls a library for each matrix product,
which on 5 by 5 matrices costs far more than the arithmetic. Here small products become
multiplications and sums, and a scan made only of operations known to be safe is marked
`xla_cpu_small_call`, which has XLA compile it as one function.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax import Array, lax
from jax._src.interpreters.partial_eval import lower_jaxpr2
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import mlir

from sigmajax._xla.fast.programs import edit
from sigmajax._xla.fast.rewrites import expand_product, store
from sigmajax._xla.fast.unrolled import unroll
from sigmajax._xla.tracing import SMALL, equations, merge, pick, size

# The type stubs of these two lack their usual constructors.
_FuncOp: Any = func.FuncOp
_CallOp: Any = func.CallOp

# What may stand in a marked scan: these at any size, and arithmetic on small arrays.
_STRUCTURE = """
    broadcast_in_dim checkpoint closed_call cond custom_jvp_call custom_linear_solve custom_vjp_call
    custom_vmap_call dynamic_slice empty2 jit remat2 reshape scan squeeze stop_gradient transpose
    while
""".split()
_ARITHMETIC = """
    abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh bitcast_convert_type
    cbrt ceil clamp concatenate convert_element_type copy cos cosh digamma div dynamic_update_slice
    eq eq_to erf erf_inv erfc exp exp2 expm1 floor gather ge gt integer_pow iota is_finite le le_to
    lgamma log log1p log2 logistic lt lt_to max min mul ne neg not or pad polynomial pow pvary
    reduce_and reduce_max reduce_min reduce_or reduce_precision reduce_prod reduce_sum rem rev
    rewritten round rsqrt select_n shift_right_logical sign sin sinh slice split sqrt square stack
    sub tan tanh tile unstack xor
""".split()


def _lower_marked_scan(context: Any, *operands: Any, **params: Any) -> list[Any]:
    """A marked call to a function that holds the scan.

    XLA aborts on a marked function with an unused parameter, and its own passes can leave one. So
    the function returns every parameter too, and a barrier stops any being folded into it. Those
    that are constants already are copied inside, where the compiler can use their values.
    """
    if context.dim_var_values:  # An export for any batch size or platform has hidden arguments.
        return mlir.lower_fun(lax.scan_p.bind)(context, *operands, **params)
    module = context.module_context
    passed = [not isinstance(operand.owner, stablehlo.ConstantOp) for operand in operands]
    hidden = (
        list(stablehlo.OptimizationBarrierOp(pick(operands, passed)).results) if any(passed) else []
    )
    takes = [operand.type for operand in hidden]
    gives = [mlir.aval_to_ir_type(module, aval) for aval in context.avals_out]
    function = _FuncOp("small_scan", (takes, gives + takes), visibility="private", ip=module.ip)
    module.symbol_table.insert(function)
    with ir.InsertionPoint(block := function.add_entry_block()):
        copies = [
            None if flag else stablehlo.constant(x.owner.value)
            for x, flag in zip(operands, passed, strict=True)
        ]
        inside = merge(list(block.arguments), copies, passed)
        func.return_(
            [*mlir.lower_fun(lax.scan_p.bind)(context, *inside, **params), *block.arguments]
        )
    call = _CallOp(function, hidden)
    marks = {"xla_cpu_small_call": "true", "inlineable": "false"}
    attributes: Any = {key: ir.StringAttr.get(value) for key, value in marks.items()}
    call.attributes["mhlo.frontend_attributes"] = ir.DictAttr.get(attributes)
    return list(call.results)[: len(gives)]


_small_scan = Primitive("small_scan")
_small_scan.multiple_results = True
_small_scan.def_effectful_abstract_eval(lax.scan_p.abstract_eval)
mlir.register_lowering(_small_scan, _lower_marked_scan, cacheable=False)


def _safe(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    small = all(size(v) <= SMALL for v in (*equation.invars, *equation.outvars))
    return name in _STRUCTURE or (name in _ARITHMETIC and small)


def _mark_scan(equation: JaxprEqn) -> JaxprEqn | None:
    if equation.primitive is not lax.scan_p or not equation.outvars:
        return None
    inside = (e for body in jaxprs_in_params(equation.params) for e in equations(body))
    return equation.replace(primitive=_small_scan) if all(map(_safe, inside)) else None


def as_kernels(function: Callable[..., list[Array]], *args: Array, one_cpu: bool) -> list[Array]:
    """Evaluate `function(*args)`. Only for lowering: the result can be transformed no further."""
    closed = jax.make_jaxpr(function)(*args)
    if closed.jaxpr.is_high:  # Such as `searchsorted` on JAX 0.12, whose operations are yet hidden.
        closed = lower_jaxpr2(closed)
    jaxpr = edit(
        closed.jaxpr, lambda e: expand_product(e) or (store(e) or unroll(e) if one_cpu else None)
    )
    if one_cpu:
        jaxpr = edit(jaxpr, _mark_scan)
    return jax.core.eval_jaxpr(jaxpr, closed.consts, *args)
