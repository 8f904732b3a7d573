"""Keep JAX's sharding types from getting in the way of loops."""

import contextlib
from collections.abc import Callable
from functools import partial
from typing import Any, TypeVar

import jax
from jax import lax

_T = TypeVar("_T")


def varying_axes(x: Any) -> frozenset[Any]:
    """The axes of `shard_map`'s mesh over which x differs."""
    return jax.typeof(x).manual_axis_type.varying


def _declared(axes: frozenset[Any], x: Any) -> Any:
    missing = tuple(axes - varying_axes(x)) if axes else ()
    return lax.pcast(x, missing, to="varying") if missing else x


def vary_like(model: Any, x: _T) -> _T:
    """Inside `shard_map`, declare that the array x varies by device wherever `model` does."""
    return _declared(varying_axes(model), x)


def vary_together(tree: _T) -> _T:
    """Inside `shard_map`, declare that every leaf varies by device if one does.

    A loop's carry must be declared so before the data reach it. Elsewhere this does nothing.
    """
    axes = frozenset().union(*map(varying_axes, jax.tree.leaves(tree)))
    return jax.tree.map(partial(_declared, axes), tree)


def without_mesh() -> contextlib.AbstractContextManager[None]:
    """For tracing what may run inside `call_sharded`, where the mesh of `set_mesh` is not valid."""
    mesh = jax.sharding.get_abstract_mesh()
    if mesh.manual_axes or not mesh.explicit_axes:
        return contextlib.nullcontext()
    return jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ()))


def call_sharded(function: Callable[..., _T], *args: Any) -> _T:
    """`function(*args)`, with explicit sharding left to the compiler: vmapped loops reject it."""
    for x in jax.tree.leaves(args):
        mesh = jax.typeof(x).sharding.mesh
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                automatic = jax.sharding.auto_axes(
                    function, axes=mesh.explicit_axes, out_sharding=jax.P()
                )
                # An eager gradient would keep residuals, and on JAX 0.10 take their type of mesh.
                return jax.checkpoint(automatic, prevent_cse=False)(*vary_together(args))
    return function(*vary_together(args))
