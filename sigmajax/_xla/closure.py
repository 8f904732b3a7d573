"""A Python function as a pytree: what it computes is static, and its numbers are leaves."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial

from sigmajax._xla.fingerprint import array_contents, fingerprint
from sigmajax._xla.host import staging
from sigmajax._xla.sharding import without_mesh
from sigmajax._xla.switch import fast
from sigmajax._xla.tracing import Traced


class Program:
    """A traced function. Two are equal if they compute the same from their operands."""

    def __init__(self, traced: Traced) -> None:
        self.traced = traced
        self._key = fingerprint(traced.jaxpr), traced.structure
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Program) and self._key == other._key)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Closure:
    """A function of pytrees, as it was at the moment of tracing.

    Nothing that it read can change behind it, so code compiled for it is never stale. That code
    also serves any function that differs from this one only in its numbers.
    """

    values: list[Array]
    program: Program = field(metadata={"static": True})

    @classmethod
    def of(cls, function: Callable[..., Any], *args: Any) -> "Closure":
        """Trace `function` for arguments like `args`."""
        with without_mesh():
            traced, values = Traced.of(function, *args, keep_constants=False)
        jaxpr, literals = fast().without_literals(traced.jaxpr) if fast() else (traced.jaxpr, [])
        traced = Traced(jaxpr, traced.structure, [None] * len(jaxpr.invars))
        held = [x if isinstance(x, jax.Array) else np.array(x) for x in (*literals, *values)]
        return cls(held, Program(traced))  # type: ignore[arg-type]

    def __call__(self, *args: Any) -> Any:
        return self.traced(self.values, *args)

    def hoisted(self) -> "Closure":
        """This closure, with all that needs none of its arguments computed now."""
        if not fast() or self.traced.jaxpr.effects:
            return self
        common, rest = fast().hoist(self.traced, len(self.values))
        return Closure([*self.values, *common.flat(*self.values)], Program(rest))

    def is_constant(self) -> bool:
        """Whether it reads none of its arguments."""
        return not any(self.traced.reads()[len(self.values) :])

    def contents(self) -> Hashable:
        """What it computes, and from which numbers."""
        return self.program, tuple(map(array_contents, self.values))

    @property
    def traced(self) -> Traced:
        """The function, with `values` as its closure."""
        return self.program.traced


def snapshot(function: Callable[..., Any], *args: Any) -> Callable[..., Any]:
    """A `Closure` or, under the user's own `jit`, whose cache then decides, the function itself."""
    return Partial(function) if staging() else Closure.of(function, *args)


@jax.tree_util.register_static
class Static:
    """A value that `jit` does not trace. Equal values, or the same object, share a compilation."""

    def __init__(self, value: Any) -> None:
        self.value = value
        try:
            hash(value)
            self._key = (type(value), value)
        except TypeError:
            self._key = (type(value), id(value))

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Static) and self._key == other._key
