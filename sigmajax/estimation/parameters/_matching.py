"""Match `constraints` and `fixed`, which name only some leaves, to the parameters."""

import difflib
from collections.abc import Iterator
from functools import partial
from typing import Any

import jax

from sigmajax._model.checks import warn
from sigmajax._problem.arguments import is_number_list

Path = tuple[Any, ...]


def _plain(path: Any) -> Path:
    """Keys, attributes and positions alike, so that a dict can stand for a class or a list."""
    return tuple(
        next(getattr(key, kind) for kind in ("key", "name", "idx") if hasattr(key, kind))
        for key in path
    )


def leaf_paths(params: Any) -> list[Path]:
    """The path of each leaf."""
    return [_plain(path) for path, _ in jax.tree.leaves_with_path(params)]


def label(path: Path, index: tuple[int, ...] = ()) -> str:
    """A name such as `noise.Q[0,1]`."""
    name = (
        ".".join(map(str, path))
        if path and isinstance(path[0], str)
        else "".join(["params", *(f"[{key!r}]" for key in path)])
    )
    return name + (f"[{','.join(map(str, index))}]" if index else "")


def _is_value(kind: Any, node: Any) -> bool:
    """Whether a node of a spec is not to be opened.

    Another library's constraint may be a pytree, with no leaves or with numbers for leaves. It
    must come out whole, to be refused.
    """
    if node is None or isinstance(node, dict | list | tuple):
        return is_number_list(node)
    leaves = jax.tree.leaves(node, lambda x: x is None)
    return not any(x is None or isinstance(x, kind) for x in leaves)


def _node_at(tree: Any, path: Path) -> Any:
    """The part of a tree at a path, or None."""
    for key in path:
        children = jax.tree.leaves_with_path(tree, lambda node, top=tree: node is not top)  # type: ignore[misc]
        tree = next((child for own, child in children if _plain(own) == (key,)), None)
    return tree


def by_label(argument: str, spec: Any, given: Any, params: Any) -> Any:
    """A spec whose pandas objects follow the labels of the parameters, as those were `given`."""

    def matched(path: Any, node: Any) -> Any:
        if not (hasattr(node, "iloc") and any(isinstance(x, str) for a in node.axes for x in a)):
            return node
        own, name = _node_at(given, _plain(path)), label(_plain(path))
        if node.ndim == 1 and isinstance(_node_at(params, _plain(path)), dict):
            return dict(node.items())
        if not hasattr(own, "iloc"):
            warn(f"{argument} has labels, but {name!r} has none, so they are matched by position.")
        elif list(map(set, own.axes)) == list(map(set, node.axes)):
            node = node.reindex_like(own)
        else:
            raise ValueError(
                f"{argument} must have the labels of {name!r}, {list(map(list, own.axes))}, got "
                f"{list(map(list, node.axes))}."
            )
        return values.tolist() if (values := node.to_numpy()).dtype == object else values

    return jax.tree.map_with_path(
        matched, spec, is_leaf=lambda x: not isinstance(x, dict | list | tuple)
    )


def match(argument: str, spec: Any, params: Any, kind: Any) -> Iterator[tuple[int, Path, Any]]:
    """Yield (leaf number, index within the leaf, value) for all that `spec` says.

    Its values should be of this `kind`. One at an inner node applies to every leaf below it.
    """
    paths, leaves = leaf_paths(params), jax.tree.leaves(params)
    pending = [(_plain(p), v) for p, v in jax.tree.leaves_with_path(spec, partial(_is_value, kind))]
    while pending:
        path, value = pending.pop()
        if isinstance(value, list) and path not in paths:
            pending += [((*path, i), item) for i, item in enumerate(value)]
            continue
        found = [
            (i, path[len(leaf) :], value)
            for i, leaf in enumerate(paths)
            if leaf[: len(path)] == path[: len(leaf)] and _is_index(path[len(leaf) :], leaves[i])
        ]
        if not found:
            names = [label(leaf) for leaf in paths]
            close = difflib.get_close_matches(label(path), names, n=1)
            advice = f" Did you mean {close[0]!r}?" if close else ""
            raise ValueError(
                f"{argument} names {label(path)!r}, which is not in params. It has {names}.{advice}"
            )
        yield from found


def _is_index(keys: Path, leaf: Any) -> bool:
    return len(keys) <= leaf.ndim and all(
        isinstance(key, int) and 0 <= key < size
        for key, size in zip(keys, leaf.shape, strict=False)
    )
