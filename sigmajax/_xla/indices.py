"""Find a constant index that is past the end of its array, which JAX would silently move inside."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from sigmajax._xla.tracing import Equation, Jaxpr, inner_jaxprs, is_literal

_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "sub": np.subtract,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda x, new_dtype, **_: np.asarray(x).astype(new_dtype),
    "concatenate": lambda *parts, dimension: np.concatenate(parts, dimension),
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
}
"""What JAX does to an index on its way to the array."""


def _accesses(equation: Equation, operands: list[Any]) -> Iterator[tuple[Any, int, int]]:
    """For each axis that is indexed: the indices if they are known, the axis and the width read."""
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        yield from zip(operands[1:], itertools.count(), params["slice_sizes"])
    elif name == "gather" and "PROMISE" in str(params["mode"]) and operands[1] is not None:
        for k, axis in enumerate(params["dimension_numbers"].start_index_map):
            yield operands[1][..., k], axis, params["slice_sizes"][axis]
    elif name.startswith("scatter") and operands[1] is not None:
        for k, axis in enumerate(params["dimension_numbers"].scatter_dims_to_operand_dims):
            yield operands[1][..., k], axis, 1


def stray_index(jaxpr: Jaxpr, values: Sequence[Any] = ()) -> tuple[int, int] | None:
    """The first such index and the size of its axis. `values` are the leading operands."""
    known = {v: x for v, x in zip(jaxpr.invars, values, strict=False) if isinstance(x, np.ndarray)}
    for equation in jaxpr.eqns:
        operands = [np.asarray(v.val) if is_literal(v) else known.get(v) for v in equation.invars]
        for indices, axis, width in _accesses(equation, operands):
            size = equation.invars[0].aval.shape[axis]
            if indices is not None and isinstance(size, int):
                for index in np.ravel(indices[(indices < 0) | (indices + width > size)]):
                    return int(index if index >= 0 else index - size), size
        fold = _FOLDS.get(equation.primitive.name)
        if fold and all(x is not None and x.dtype.kind in "biu" for x in operands):
            known[equation.outvars[0]] = np.asarray(fold(*operands, **equation.params))
        for inner in inner_jaxprs(equation):
            if found := stray_index(inner):
                return found
    return None
