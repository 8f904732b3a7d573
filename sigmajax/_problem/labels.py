"""Match data by their labels: columns by name, and rows by a pandas index."""

from collections.abc import Callable, Sequence
from typing import Any

import jax

from sigmajax._model.cells import is_frame
from sigmajax._model.checks import warn
from sigmajax._problem.frames import Columns, is_columns, is_unusable, named
from sigmajax._xla import namespace

_TIMES = "date", "datetime", "datetime64", "period", "timedelta", "timedelta64"
"""What pandas infers an index to hold."""


def _are_positions(names: Sequence[Any]) -> bool:
    """Whether these are the labels that pandas gives to columns without names."""
    return list(names) == list(range(len(names)))


def _children(tree: Any) -> tuple[list[Any], Any]:
    return jax.tree.flatten(tree, lambda node: node is not tree)


def with_same_columns(series: Sequence[Any]) -> list[Any]:
    """Pooled measurements, with the columns of every frame in the order of the first one's."""
    frames = [y for y in series if is_frame(y) and not _are_positions(y.columns)]
    names = list(frames[0].columns) if frames else []

    def ordered(i: int, y: Any) -> Any:
        own = list(y.columns) if is_frame(y) else names
        if own == names or len(own) != len(names) or len(names) == 1:
            return y
        if set(own) == set(names) and len(set(own)) == len(own):
            return y[names]
        if _are_positions(own):
            return y
        raise ValueError(
            f"ys must have the same columns in every series, got {names} and, in series {i}, "
            f"{own}. Rename them, or pass .to_numpy() to match them by position."
        )

    return [ordered(i, y) for i, y in enumerate(series)]


def laid_out_as(
    like: Any, given: Any, name: str, stand_in: Callable[[Any], Any] = lambda column: None
) -> Any:
    """The inputs `given`, with their columns matched to those of `like`: by name, if both have any.

    `stand_in(a part of like)` gives what replaces it if `given` lacks it, or None if nothing may.
    What does not correspond is left as it is, for the caller to refuse.
    """

    def by_name(like: Any, given: dict[Any, Any]) -> Any:
        wanted = named(like) or {}
        parts = {
            key: match(old, given[key]) if key in given else stand_in(old)
            for key, old in wanted.items()
        }
        parts |= {key: old for key, old in wanted.items() if is_unusable(old)}
        if lacking := [key for key in wanted if parts[key] is None and wanted[key] is not None]:
            raise ValueError(
                f"{name} lacks the columns {lacking}, and has {list(given)}. Rename them, or pass "
                ".to_numpy() to match them by position."
            )
        return Columns(tuple(parts), list(parts.values())) if is_columns(like) else parts

    def match(like: Any, given: Any) -> Any:
        if is_unusable(like):
            return like
        if is_unusable(given):
            return given if (substitute := stand_in(like)) is None else substitute
        if is_columns(like) and not isinstance(given, dict):
            if is_columns(given) and like._names == given._names:  # Some may be repeated.
                return Columns(like._names, list(map(match, like, given)))
            unnamed = is_columns(given) and any(_are_positions(x._names) for x in (like, given))
            if unnamed and set(like._names).isdisjoint(given._names):
                return Columns(like._names, list(given)) if len(given) == len(like) else given
            if not is_columns(given) and getattr(given, "shape", ())[1:][-1:] == (len(like),):
                return Columns(like._names, list(namespace(given).moveaxis(given, -1, 0)))
        if (is_columns(like) or type(like) is dict) and (columns := named(given)) is not None:
            return by_name(like, columns)
        if is_columns(given):
            return given.__jax_array__()
        (olds, outer), (news, other) = _children(like), _children(given)
        is_branch = outer == other and not jax.tree_util.treedef_is_leaf(outer)
        return jax.tree.unflatten(outer, map(match, olds, news)) if is_branch else given

    return match(like, given)


def aligned(ys: Any, inputs: Any) -> Any:
    """The inputs in the order of ys, where pandas has the same labels in another order."""
    indexed = [x for x in (ys, *jax.tree.leaves(inputs)) if hasattr(x, "iloc")]

    def align(x: Any) -> Any:
        if not hasattr(x, "iloc") or x.index.equals(index := indexed[0].index):
            return x
        if x.index.nlevels != index.nlevels:  # Their labels cannot be the same.
            return x
        if x.index.names != index.names and set(x.index.names) == set(index.names):
            x = x.reorder_levels(index.names)
        ours, theirs = index[index.isin(x.index)], x.index[x.index.isin(index)]
        if ours.equals(theirs):  # Shifted, as for a lag, or unrelated: the positions count.
            return x
        # Whole numbers may be positions that a sort has left behind, and no labels.
        is_label = index.dtype.kind not in "iu" and index.is_unique and x.index.is_unique
        if indexed[0] is ys and is_label and len(ours) == len(index) == len(x):
            return x.reindex(index)
        raise ValueError(
            "The pandas index of inputs is in another order than that of ys, or of the other "
            "inputs. Align them with .loc, or pass .to_numpy() to match the rows by position."
        )

    return jax.tree.map(align, inputs)


def warn_of_order(ys: Any, inputs: Any, name: str = "inputs") -> None:
    """Warn if the times in a pandas index do not increase. Those of ys decide, if it has any."""
    for label, data in ("ys", ys), (name, inputs):
        times = [
            level
            for x in jax.tree.leaves(data)
            if hasattr(x, "iloc")
            for level in map(x.index.get_level_values, range(x.index.nlevels))
            if level.inferred_type in _TIMES
        ]
        if not all(level.is_monotonic_increasing for level in times):
            warn(
                f"the times in the index of {label} do not increase, and the rows are taken in "
                "the order given. Use .sort_index(), or .to_numpy() if that order is meant."
            )
        if times:
            return
