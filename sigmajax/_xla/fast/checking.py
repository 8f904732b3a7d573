"""Let `checkify` see the user's lines inside a fused function, and only those.

The library's own lines make NaN on purpose, for missing values and to carry a failure.
"""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import jax
from jax._src import checkify, source_info_util
from jax.extend.core import JaxprEqn, Primitive
from jax.interpreters import mlir

from sigmajax._xla.fast.primitive import fused_p
from sigmajax._xla.fast.programs import edit
from sigmajax._xla.settings import with_own_settings
from sigmajax._xla.tracing import Traced, inner_jaxprs, vectorized

_PACKAGE = Path(__file__).parents[2]

_unchecked = Primitive("unchecked")
_unchecked.multiple_results = True


def _is_ours(equation: JaxprEqn) -> bool:
    """Whether it holds no line of the user's. A jitted function of JAX's goes with its caller."""
    frame = source_info_util.user_frame(equation.source_info.traceback)
    if frame is not None and not Path(frame.file_name).is_relative_to(_PACKAGE):
        return False
    inside = [] if equation.primitive.name == "jit" else inner_jaxprs(equation)
    return equation.primitive is not fused_p and all(_is_ours(e) for j in inside for e in j.eqns)


def _hide_ours(equation: JaxprEqn) -> JaxprEqn | None:
    if equation.primitive in checkify.error_checks and not equation.effects and _is_ours(equation):
        return equation.replace(primitive=_unchecked, params={"original": _Original(equation)})
    return None


@dataclass(frozen=True, eq=False)
class _Original:
    equation: JaxprEqn

    def __call__(self, *operands: Any) -> Any:
        primitive = self.equation.primitive
        bound = primitive.get_bind_params(self.equation.params)
        results = primitive.bind(*operands, **bound)
        return results if primitive.multiple_results else [results]


@with_own_settings
def _check_fused(*args: Any, traced: Traced, levels: Any, **_: Any) -> Any:
    count = sum(constant is None for constant in traced.constants)
    (*context, error, enabled), operands = args[: len(args) - count], args[len(args) - count :]
    closed = edit(jax.make_jaxpr(vectorized(traced.flat, levels))(*operands), _hide_ours)
    return checkify.checkify_jaxpr(*context, closed, enabled, error, *operands)


def _pass_over(*args: Any, original: _Original) -> Any:
    start = len(args) - len(original.equation.invars)
    return args[start - 2], original(*args[start:])


_unchecked.def_abstract_eval(lambda *_, original: [v.aval for v in original.equation.outvars])
mlir.register_lowering(_unchecked, mlir.lower_fun(lambda *xs, original: original(*xs)))


checkify.error_checks[fused_p] = _check_fused
checkify.error_checks[_unchecked] = _pass_over
