"""Extend a series by the rows of a forecast."""

import contextlib
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jax import Array

from sigmajax._model.state_space import Model
from sigmajax._options import check_count, check_size
from sigmajax._problem.data import as_inputs, check_rows, pooled_inputs
from sigmajax._problem.frames import is_unusable
from sigmajax._problem.labels import laid_out_as, warn_of_order
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import Problem, build_problem, build_problem_without_data
from sigmajax._system.series import Series, row_name
from sigmajax._xla import known, namespace, pick, to_host
from sigmajax.rules._base import Rule

_NAME = "future_inputs"


def rows_of(index: Any, tree: Any) -> Any:
    """The rows `index`, of shape (rows,) or (B, rows), of every array."""

    def take(x: Array) -> Array:
        spread = index.reshape(index.shape + (1,) * (x.ndim - index.ndim))
        return namespace(x, index).take_along_axis(x, spread, index.ndim - 1)

    return jax.tree.map(take, to_host(tree))


def _refuse_unusable(past: Any, future: Any) -> None:
    """Raise the error of a column that the model reads, and that holds numbers only in the past."""
    pairs = zip(*(jax.tree.leaves(u, is_unusable) for u in (past, future)), strict=False)
    for old, new in pairs:
        if is_unusable(new) and not is_unusable(old):
            new.__jax_array__()


def _refuse_unknown(problem: Problem, future: Any) -> None:
    """Name the first NaN among the future inputs that the model reads."""
    leading = problem.series.ys.ndim - 1
    for path, x in pick(jax.tree.leaves_with_path(future), problem.model.source.used):
        if known((x != x).any()):
            index = np.argwhere(x != x)[0]
            column = "".join(f", column {j}" for j in index[leading:])
            raise ValueError(
                f"{_NAME}{jax.tree_util.keystr(path)} must be known for every step, got NaN in "
                f"{row_name(index[:leading])}{column}."
            )


def _matched(problem: Problem, future: Any, steps: int) -> Any:
    """Converted inputs, laid out as the past ones. Those of one series serve all."""
    past, rows = problem.series.inputs, (*problem.series.ys.shape[:-2], steps)
    needed = {id(x) for x in pick(jax.tree.leaves(past), problem.model.source.used)}

    def stand_in(part: Any) -> Any:
        if not needed.isdisjoint(map(id, jax.tree.leaves(part))):
            return None
        return jax.tree.map(lambda x: np.zeros(rows + x.shape[len(rows) :], x.dtype), part)

    def for_all(old: Array, new: Array) -> Array:
        if len(rows) == 1 or new.shape != (steps, *old.shape[2:]):
            return new
        return namespace(new).broadcast_to(new, (rows[0], *new.shape))

    future = laid_out_as(past, future, _NAME, stand_in)
    if len(jax.tree.leaves(future)) < len(jax.tree.leaves(past)):
        _refuse_unusable(past, future)
    if len({jax.tree.structure(u) for u in (past, future)}) == 1:
        future = jax.tree.map(for_all, past, future)
        check_rows(future, rows, "of the steps", _NAME)
    expected, got = (
        {jax.tree_util.keystr(p): x.shape[len(rows) :] for p, x in jax.tree.leaves_with_path(u)}
        for u in (past, future)
    )
    if expected != got:
        raise ValueError(
            f"{_NAME} must be laid out as inputs, whose rows have the shapes {expected}, got {got}."
        )
    return future


def _future(problem: Problem, given: Any, steps: int) -> Any:
    """The future inputs. A list is first read as having an item for each series."""
    if problem.series.ys.ndim == 2:
        return _matched(problem, as_inputs(given, _NAME), steps)
    blanks = [np.zeros((steps, 1))] * len(problem.series.ys)
    try:
        return _matched(problem, pooled_inputs(blanks, given, _NAME), steps)
    except ValueError:
        with contextlib.suppress(ValueError):
            return _matched(problem, as_inputs(given, _NAME), steps)
        raise


def _extended(problem: Problem, future_inputs: Any, steps: int) -> tuple[Series, Any]:
    """The series with `steps` missing rows added before any padding, and the places of those."""
    series, future = problem.series, to_host(_future(problem, future_inputs, steps))
    warn_of_order(None, future_inputs, _NAME)
    _refuse_unknown(problem, future)

    ys, inputs = past = to_host(trim(series, (series.ys, series.inputs), None))
    xp, (*pool, T, d) = namespace(past, future), ys.shape
    added = np.full((*pool, steps, d), np.nan, ys.dtype), future
    both = jax.tree.map(lambda *parts: xp.concatenate(parts, len(pool)), past, added)

    given = np.arange(T) < np.expand_dims(series.rows(), -1)
    padding = (ys != ys).all(-1) & series.is_marked(inputs, (*pool, T)) | ~given
    end, k = xp.where(padding, 0, np.arange(1, T + 1)).max(-1, keepdims=True), np.arange(T + steps)
    order = xp.where(k < end, k, xp.where(k < end + steps, k - end + T, k - steps))
    length = series.length + np.int32(steps) if np.ndim(series.length) else None
    ys, inputs = rows_of(order, both)
    return Series(ys, inputs, length, markers=series.markers), end + np.arange(steps)


def build_problem_with_future(
    model: Model, params: Any, ys: Any, inputs: Any, rule: Rule, steps: int, future_inputs: Any
) -> tuple[Problem, Any, Any]:
    """`build_problem` for the data followed by `steps` missing rows, and the places of those."""
    steps = check_count("steps", steps)
    if ys is None or np.shape(ys[:1] if isinstance(ys, list | tuple) else ys)[:1] == (0,):
        problem, _ = build_problem_without_data(model, params, steps, future_inputs, _NAME)
        series, places = problem.unpadded().series, np.arange(steps)
    else:
        problem, _ = build_problem(model, params, ys, inputs, rule)
        check_size("steps", steps, problem.count_of_series() * problem.model.numbers_in_a_row())
        series, places = _extended(problem, future_inputs, steps)
    # It is built anew, since the future inputs may be of a wider type than the past ones.
    return *build_problem(model, params, replace(series, predicts_tail=True), None, rule), places
