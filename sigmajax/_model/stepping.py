"""How a row's `dt` is cut into substeps, and how the library asks for them to be halved."""

import contextlib
import contextvars
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._xla import by_jacobian, holding, is_traced, vary_together

_T = TypeVar("_T")

MOST_SUBSTEPS = 100_000
"""For one row under `max_step`. More is taken for a mistake of units, and refused."""


@dataclass
class Integration:
    """What the library asks of every `discretize` in a model that it runs, and what they reply."""

    refinement: int = 1
    adjustable: bool = False
    """Make the count of substeps an argument of the compiled code, which rules out reverse mode."""
    on_start: Callable[[Array], None] | None = None
    """It is called with the state that each f is handed."""
    used: bool = False
    """Whether some equation is integrated in substeps, and `solved` whether some is linear."""
    solved: bool = False
    faults: list[str] = field(default_factory=list)

    def accepts(self, dt: Array, max_step: Any) -> Array:
        """Whether dt is a length of time. A fault that is known already is noted."""
        self.faults += filter(None, [fault_of(dt, max_step)])
        return (dt >= 0) & (dt < np.inf)

    def applied(self) -> contextlib.AbstractContextManager["Integration"]:
        """A context in which every `discretize` is asked this."""
        return holding(_CURRENT, self)


_CURRENT: contextvars.ContextVar[Integration | None] = contextvars.ContextVar(
    "integration", default=None
)


def fault_of(dt: Any, max_step: Any) -> str | None:
    """What is wrong with a step, if its length is known."""
    if is_traced(dt) or is_traced(max_step):
        return None
    if not 0 <= dt < np.inf:
        return f"dt must be finite and not negative, got {float(dt):g}. Sort the rows by time"
    if max_step is not None and dt > MOST_SUBSTEPS * max_step:
        return (
            f"dt = {float(dt):g} needs more than {MOST_SUBSTEPS:,} substeps of max_step = "
            f"{float(max_step):g}. Raise max_step, or put missing rows in the gap"
        )
    return None


def announced(x: Array) -> Array:
    """The state that an f is handed, after the library has seen it if it wants to."""
    if (asked := _CURRENT.get()) and asked.on_start:
        asked.on_start(x)
    return x


def whole_step(dt: Array) -> Array:
    """The length of a step that is solved exactly, or NaN if it is not valid."""
    asked = _CURRENT.get() or Integration()
    asked.solved = True
    return jnp.where(asked.accepts(dt, None), dt, jnp.nan)


class Steps(NamedTuple):
    """`count` substeps of length h, which is NaN if the row's `dt` is not valid."""

    h: Array
    count: Any
    reversible: bool

    @classmethod
    def of(cls, dt: Array, substeps: int, max_step: Any) -> "Steps":
        """At least `substeps`, and none longer than `max_step`."""
        asked = _CURRENT.get() or Integration()
        asked.used = True
        valid = asked.accepts(dt, max_step)
        count: Any = substeps
        if max_step is not None:
            # A dt that is a whole number of steps, but for rounding, takes no more than those.
            needed = jnp.ceil(lax.stop_gradient(dt / max_step) * (1 - 4 * jnp.finfo(dt.dtype).eps))
            valid &= (needed <= MOST_SUBSTEPS) & (max_step > 0)
            count = jnp.maximum(jnp.where(valid, needed, 1).astype(np.int32), substeps)
        # An array becomes an argument of the compiled code, where a number would be written in.
        times = np.array([asked.refinement], np.int32)
        count *= jnp.sum(times, dtype=np.int32) if asked.adjustable else asked.refinement
        return cls(jnp.where(valid, dt, jnp.nan) / count, count, not asked.adjustable)

    def repeat(self, step: Callable[[Any, _T], _T], start: _T) -> _T:
        """`step(i, state)` for each substep i."""
        if isinstance(self.count, int) and self.count == 1:
            return step(0, start)

        def loop(start: _T) -> _T:
            return lax.fori_loop(0, self.count, step, vary_together((self.h, start))[1])

        return (
            by_jacobian(loop, start)
            if self.reversible and not isinstance(self.count, int)
            else loop(start)
        )
