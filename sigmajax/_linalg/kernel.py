"""Turn a loop over small matrices into a single CPU kernel.

XLA launches a kernel for each group of operations and calls a library for each matrix product,
which on 5 by 5 matrices costs far more than the arithmetic. Here small products become
multiplications and sums, and a scan made only of operations known to be safe is marked
`xla_cpu_small_call`, which has XLA compile it as one function.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend.core import JaxprEqn, Primitive, jaxprs_in_params
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import func, stablehlo
from jax.interpreters import mlir

from sigmajax._linalg.tracing import SMALL, edit, equations, merge, pick

_HINT_TESTED = (0, 10) <= jax.__version_info__[:2] <= (0, 12)

# The type stubs of these two lack their usual constructors.
_FuncOp: Any = func.FuncOp
_CallOp: Any = func.CallOp

# What may stand in a marked scan: these at any size, and arithmetic on small arrays.
_STRUCTURE = """
    broadcast_in_dim checkpoint closed_call cond custom_jvp_call custom_vjp_call custom_vmap_call
    dynamic_slice empty2 jit remat2 reshape scan squeeze stop_gradient transpose while
""".split()
_ARITHMETIC = """
    abs add add_any and atan atan2 ceil clamp concatenate convert_element_type copy cos div
    dynamic_update_slice eq erf exp exp2 expm1 floor gather ge gt integer_pow iota is_finite le log
    log1p logistic lt max min mul ne neg not or pad polynomial pow pvary reduce_and reduce_max
    reduce_min reduce_or reduce_precision reduce_sum rem rev round rsqrt select_n sign sin slice
    small_dot split sqrt square stack stored sub tan tanh tile unstack
""".split()


def _multiply_and_sum(a: Array, b: Array, *, dimension_numbers: Any, **params: Any) -> Array:
    (sum_a, sum_b), (batch_a, batch_b) = dimension_numbers
    free_a = [i for i in range(a.ndim) if i not in (*sum_a, *batch_a)]
    free_b = [i for i in range(b.ndim) if i not in (*sum_b, *batch_b)]
    dtype = params["preferred_element_type"] or jnp.result_type(a, b)
    a = a.astype(dtype).transpose(*batch_a, *free_a, *sum_a)
    b = b.astype(dtype).transpose(*batch_b, *sum_b, *free_b)
    first_sum = len(batch_a) + len(free_a)
    a = jnp.expand_dims(a, range(a.ndim, a.ndim + len(free_b)))
    b = jnp.expand_dims(b, range(len(batch_a), first_sum))
    return (a * b).sum(range(first_sum, first_sum + len(sum_a)), dtype=dtype)


_small_dot = Primitive("small_dot")
_small_dot.def_effectful_abstract_eval(lax.dot_general_p.abstract_eval)
mlir.register_lowering(_small_dot, mlir.lower_fun(_multiply_and_sum, multiple_results=False))


def _lower_marked_scan(context: Any, *operands: Any, **params: Any) -> list[Any]:
    """A marked call to a function that holds the scan.

    XLA aborts on a marked function with an unused parameter, and its own passes can leave one. So
    the function returns every parameter too, and a barrier stops any being folded into it. Those
    that are constants already are copied inside, where the compiler can use their values.
    """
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


def _divided_by_one(x: Array, *, function: Primitive, **params: Any) -> Array:
    return function.bind(x, **params) / lax.optimization_barrier(jnp.ones_like(x))


_stored = Primitive("stored")
_stored.def_abstract_eval(lambda x, **params: x)
mlir.register_lowering(_stored, mlir.lower_fun(_divided_by_one, multiple_results=False))


def _store_sine(equation: JaxprEqn) -> JaxprEqn | None:
    """XLA computes a sine or cosine again for each use, but it stores a quotient.

    With only a few of them, the duplicates end up in one kernel and are merged there.
    """
    if equation.primitive not in (lax.sin_p, lax.cos_p) or _size(equation.outvars[0]) < 100:
        return None
    return equation.replace(
        primitive=_stored, params={**equation.params, "function": equation.primitive}
    )


def _size(variable: Any) -> int:
    return math.prod(getattr(variable.aval, "shape", ()))


def _expand_product(equation: JaxprEqn) -> JaxprEqn | None:
    """Expand a small product. A large one gets full precision, which is no GPU's default."""
    if equation.primitive is not lax.dot_general_p:
        return None
    shape = equation.invars[0].aval.shape  # type: ignore[attr-defined]
    terms = math.prod(shape[axis] for axis in equation.params["dimension_numbers"][0][0])
    if terms * _size(equation.outvars[0]) <= SMALL:
        return equation.replace(primitive=_small_dot)
    return equation.replace(params={**equation.params, "precision": (lax.Precision.HIGHEST,) * 2})


def _safe(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    small = all(_size(v) <= SMALL for v in (*equation.invars, *equation.outvars))
    return name in _STRUCTURE or (name in _ARITHMETIC and small)


def _mark_scan(equation: JaxprEqn) -> JaxprEqn | None:
    if equation.primitive is not lax.scan_p or not equation.outvars:
        return None
    inside = (e for body in jaxprs_in_params(equation.params) for e in equations(body))
    return equation.replace(primitive=_small_scan) if all(map(_safe, inside)) else None


def as_kernels(function: Callable[..., list[Array]], *args: Array, hint: bool) -> list[Array]:
    """Evaluate `function(*args)`. Only for lowering: the result can be transformed no further."""
    closed = jax.make_jaxpr(function)(*args)
    jaxpr = edit(closed.jaxpr, lambda e: _expand_product(e) or _store_sine(e))
    if hint and _HINT_TESTED:
        jaxpr = edit(jaxpr, _mark_scan)
    return jax.core.eval_jaxpr(jaxpr, closed.consts, *args)
