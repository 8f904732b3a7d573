"""Follow small arrays through a jaxpr in NumPy, to see which entries it reads of them."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from jax.lax import GatherScatterMode as _Mode

from sigmajax._xla.tracing import (
    Equation,
    Jaxpr,
    Traced,
    equations,
    inner_jaxprs,
    is_literal,
    live_equations,
    size,
)


def _slice(x: Any, start_indices: Any, limit_indices: Any, strides: Any, **_: Any) -> Any:
    return x[tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))]


_MOVES: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": lambda x, shape, broadcast_dimensions, **_: np.broadcast_to(
        np.expand_dims(x, [i for i in range(len(shape)) if i not in broadcast_dimensions]), shape
    ),
    "concatenate": lambda *parts, dimension, **_: np.concatenate(parts, dimension),
    "reshape": lambda x, new_sizes, dimensions, **_: x.transpose(
        dimensions or range(x.ndim)
    ).reshape(new_sizes),
    "slice": _slice,
    "split": lambda x, sizes, axis, **_: np.split(x, np.cumsum(sizes)[:-1], axis),
    "squeeze": lambda x, dimensions, **_: np.squeeze(x, dimensions),
    "stack": lambda *parts, axis, **_: np.stack(parts, axis),
    "unstack": lambda x, axis, **_: list(np.moveaxis(x, axis, 0)),
}
"""Operations that only move entries about."""

_ARITHMETIC: dict[str, Callable[..., Any]] = {
    "add": lambda a, b, **_: a + b,
    "sub": lambda a, b, **_: a - b,
    "mul": lambda a, b, **_: a * b,
    "lt": lambda a, b, **_: a < b,
    "select_n": lambda which, *cases, **_: np.choose(np.asarray(which, int), cases),
    "convert_element_type": lambda x, new_dtype, **_: x.astype(new_dtype),
}
"""What else happens to an index on its way to the array."""


def _fold(function: Callable[..., Any], equation: Equation, operands: list[Any]) -> dict[Any, Any]:
    """The values of an equation's results, unless an export leaves their shapes open."""
    if not all(isinstance(n, int) for v in equation.outvars for n in v.aval.shape):
        return {}
    with np.errstate(all="ignore"):
        results = function(*operands, **equation.params)
    results = results if equation.primitive.multiple_results else [results]
    return dict(zip(equation.outvars, map(np.asarray, results), strict=True))


def _known_results(equation: Equation, operands: list[Any]) -> dict[Any, Any]:
    """Their values, if all the operands are known and the operation is a simple one."""
    fold = _MOVES.get(equation.primitive.name) or _ARITHMETIC.get(equation.primitive.name)
    usable = all(x is not None and x.dtype.kind in "biuf" for x in operands)
    return _fold(fold, equation, operands) if fold and usable else {}


def _callees(equation: Equation, operands: list[Any]) -> list[tuple[Jaxpr, list[Any]]]:
    """Its inner jaxprs, each with the operands that it is sure to be given as they are."""
    name, params = equation.primitive.name, equation.params

    def given(inner: Jaxpr) -> list[Any]:
        own = operands
        if name == "while":
            is_body = inner is getattr(params["body_jaxpr"], "jaxpr", params["body_jaxpr"])
            own = operands[params["cond_nconsts"] :] if is_body else []
        elif name not in ("checkpoint", "closed_call", "custom_jvp_call", "jit", "remat2", "scan"):
            own = []
        pairs = zip(inner.invars, own, strict=False)
        return [x if np.shape(x) == getattr(v.aval, "shape", None) else None for v, x in pairs]

    return [(inner, given(inner)) for inner in inner_jaxprs(equation)]


def entries_read(jaxpr: Jaxpr, labels: Sequence[np.ndarray | None]) -> set[int]:
    """Given a label for each entry of some operands, the labels that the results can depend on."""
    known = {v: x for v, x in zip(jaxpr.invars, labels, strict=False) if x is not None}
    read: list[Any] = []
    for equation in live_equations(jaxpr, [True] * len(jaxpr.outvars))[0]:
        operands = [None if is_literal(v) else known.get(v) for v in equation.invars]
        labelled, name = [x for x in operands if x is not None], equation.primitive.name
        if not labelled:
            continue
        if name == "convert_element_type":
            known[equation.outvars[0]] = labelled[0]
        elif (
            name in _MOVES
            and len(labelled) == len(operands)
            and (moved := _fold(_MOVES[name], equation, operands))
        ):
            known.update(moved)
        else:
            callees = _callees(equation, operands)
            whole = len(callees) == 1 and len(labelled) == sum(x is not None for x in callees[0][1])
            read += [list(entries_read(*callees[0]))] if whole else labelled
    read += [known[v] for v in jaxpr.outvars if not is_literal(v) and v in known]
    return {int(label) for part in read for label in np.ravel(part)}


def _labels_after(equation: Equation, labels: list[Any], values: list[Any]) -> dict[Any, Any]:
    """For the results, from those of the operands. What is not an entry unchanged has -1."""
    name, result = equation.primitive.name, equation.outvars[0]
    if name in _MOVES:
        return _fold(_MOVES[name], equation, labels)
    if name in ("convert_element_type", "copy"):
        return {result: labels[0]}
    if name in ("add", "mul"):
        neutral = [x is not None and x == (name == "mul") for x in values]
        return {result: np.where(neutral[1], labels[0], np.where(neutral[0], labels[1], -1))}
    if name.startswith("scatter") and labels[0].ndim == 1 and values[1] is not None:
        starts = values[1].reshape(-1, 1)
        written = starts + np.arange(labels[2].size // max(starts.size, 1))
        return {result: np.where(np.isin(np.arange(len(labels[0])), written), -1, labels[0])}
    return {}


def entries_kept(traced: Traced) -> np.ndarray:
    """Which entries of its last operand, a vector, are sure to be the same in its one result."""
    jaxpr, own = traced.jaxpr, np.arange(size(traced.jaxpr.invars[-1]))
    constants = zip(jaxpr.invars, traced.constants, strict=True)
    known = {v: np.asarray(x) for v, x in constants if x is not None and x.dtype.kind in "biuf"}
    labelled = {jaxpr.invars[-1]: own}

    def labels_of(v: Any) -> np.ndarray:
        return labelled[v] if not is_literal(v) and v in labelled else np.full(v.aval.shape, -1)

    for equation in jaxpr.eqns:
        values = [np.asarray(v.val) if is_literal(v) else known.get(v) for v in equation.invars]
        known.update(_known_results(equation, values))
        if equation.outvars:
            labelled.update(_labels_after(equation, list(map(labels_of, equation.invars)), values))
    result = labels_of(jaxpr.outvars[0])
    return result == own if result.shape == own.shape else np.zeros(len(own), bool)


def _accesses(equation: Equation, operands: list[Any]) -> Iterator[tuple[Any, int, int]]:
    """For each axis that is indexed: the indices if they are known, the axis and the width read.

    An access that names what is to happen past the end is left out, as far as a jaxpr shows that.
    A write with `mode="drop"` has the same jaxpr as one without a mode.
    """
    name, params = equation.primitive.name, equation.params
    if name == "dynamic_slice":
        yield from zip(operands[1:], itertools.count(), params["slice_sizes"])
    elif name == "gather" and params["mode"] == _Mode.PROMISE_IN_BOUNDS and operands[1] is not None:
        for k, axis in enumerate(params["dimension_numbers"].start_index_map):
            yield operands[1][..., k], axis, params["slice_sizes"][axis]
    elif name.startswith("scatter") and params["mode"] != _Mode.CLIP and operands[1] is not None:
        for k, axis in enumerate(params["dimension_numbers"].scatter_dims_to_operand_dims):
            yield operands[1][..., k], axis, 1


def looks_up(jaxpr: Jaxpr) -> bool:
    """Whether it uses an index that is not written into the operation."""
    kinds = "dynamic_slice", "gather", "scatter"
    return any(equation.primitive.name.startswith(kinds) for equation in equations(jaxpr))


class Stray(NamedTuple):
    """An index past the end of an axis of this size, which JAX would pass over."""

    index: int  # type: ignore[assignment]
    size: int
    is_write: bool


def stray_indices(jaxpr: Jaxpr, values: Sequence[Any] = ()) -> Iterator[Stray]:
    """The strays that are known. `values` are the leading operands, and known if in NumPy."""
    known = {v: x for v, x in zip(jaxpr.invars, values, strict=False) if isinstance(x, np.ndarray)}
    for equation in jaxpr.eqns:
        operands = [np.asarray(v.val) if is_literal(v) else known.get(v) for v in equation.invars]
        is_write = equation.primitive.name.startswith("scatter")
        for indices, axis, width in _accesses(equation, operands):
            length = equation.invars[0].aval.shape[axis]
            if indices is not None and isinstance(length, int):
                for index in np.ravel(indices[(indices < 0) | (indices + width > length)]):
                    yield Stray(int(index if index >= 0 else index - length), length, is_write)
        known.update(_known_results(equation, operands))
        for callee in _callees(equation, operands):
            yield from stray_indices(*callee)
