"""What all noise models share."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, dataclass_transform

import jax
import numpy as np
from jax import Array

from sigmajax._xla import Static


def split_functions(parts: Sequence[Any]) -> tuple[list[Any], tuple[Any, ...]]:
    """Two lists with None in the gaps: what JAX can trace, and the plain functions."""
    static = tuple(
        Static(p) if callable(p) and jax.tree_util.all_leaves([p]) else None for p in parts
    )
    return [p if s is None else None for p, s in zip(parts, static, strict=True)], static


def join_functions(children: Sequence[Any], static: Sequence[Any]) -> list[Any]:
    """The inverse of `split_functions`."""
    return [p if s is None else s.value for p, s in zip(children, static, strict=True)]


@dataclass_transform(frozen_default=True, eq_default=False)
@dataclass(frozen=True, eq=False)
class Noise:
    """A noise model: a frozen dataclass, with its arrays as leaves and its functions static."""

    def __init_subclass__(cls) -> None:
        jax.tree_util.register_pytree_node(
            dataclass(frozen=True, eq=False)(cls),
            lambda noise: split_functions(list(noise.arguments().values())),
            lambda static, children: cls(*join_functions(children, static)),
        )

    def arguments(self) -> dict[str, Any]:
        """The fields, by name."""
        return {part.name: getattr(self, part.name) for part in dataclasses.fields(self)}


def as_default_key(key: Array) -> Array:
    """A typed key of JAX's default kind, from a key of any kind. A sampler is traced for those."""
    return (
        jax.random.key(jax.random.bits(key, dtype=np.uint32))
        if key.dtype != jax.eval_shape(jax.random.key, 0).dtype
        else key
    )
