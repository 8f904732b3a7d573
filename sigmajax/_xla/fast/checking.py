"""Let `checkify` see the user's lines inside a fused function, and only those.

The library's own lines make NaN on purpose, for missing values and to carry a failure.
"""

from pathlib import Path
from typing import Any

import jax
from jax._src import checkify, source_info_util
from jax.extend.core import JaxprEqn, Primitive

from sigmajax._xla.fast.primitive import fused_p, vectorized
from sigmajax._xla.fast.programs import edit
from sigmajax._xla.tracing import Traced, inner_jaxprs

_PACKAGE = Path(__file__).parents[2]

_unchecked = Primitive("unchecked")
_unchecked.multiple_results = True


def _hide_ours(equation: JaxprEqn) -> JaxprEqn | None:
    frame = source_info_util.user_frame(equation.source_info.traceback)
    ours = frame is None or Path(frame.file_name).is_relative_to(_PACKAGE)
    may_hold_theirs = inner_jaxprs(equation) and equation.primitive.name != "jit"
    if (
        not ours
        or may_hold_theirs
        or equation.primitive not in checkify.error_checks
        or equation.primitive is fused_p
    ):
        return None
    return equation.replace(primitive=_unchecked, params={"original": equation})


def _check_fused(*args: Any, traced: Traced, levels: Any, scalar: bool) -> Any:
    count = sum(constant is None for constant in traced.constants)
    (*context, error, enabled), operands = args[: len(args) - count], args[len(args) - count :]
    closed = edit(jax.make_jaxpr(vectorized(traced.flat, levels))(*operands), _hide_ours)
    return checkify.checkify_jaxpr(*context, closed, enabled, error, *operands)  # type: ignore[call-arg]


def _pass_over(*args: Any, original: JaxprEqn) -> Any:
    start = len(args) - len(original.invars)
    results = original.primitive.bind(*args[start:], **original.params)
    return args[start - 2], results if original.primitive.multiple_results else [results]


checkify.error_checks[fused_p] = _check_fused
checkify.error_checks[_unchecked] = _pass_over
