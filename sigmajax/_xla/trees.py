"""Classes that are pytrees."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax

_T = TypeVar("_T")


def static(**options: Any) -> Any:
    """A field that `jit` does not trace, but compiles for."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def tree_class(cls: type[_T]) -> type[_T]:
    """A frozen dataclass whose fields are leaves, unless they are `static`.

    Its name is one more static field. JAX takes two dataclasses with the same fields for the same
    structure, and would run the code that it compiled for one on the other.
    """
    cls.__annotations__ = cls.__annotations__ | {"_kind": str}
    cls._kind = static(default=cls.__qualname__, kw_only=True, repr=False)  # type: ignore[attr-defined]
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True, eq=False)(cls))
