"""How much is spent on compiling, which callers say and the fast path reads."""

import contextlib
import contextvars
import enum
from collections.abc import Iterator

SELDOM = "seldom"
"""The name of a jitted function that is better compiled quickly than well."""


class Effort(enum.IntEnum):
    """How far fused functions are rewritten. Each level runs faster and takes longer to compile."""

    AS_WRITTEN = 0
    KERNELS = 1
    FULL = 2
    """Also vector lanes for a batch, and kernels for matrices of medium size."""


EFFORT = contextvars.ContextVar("effort", default=Effort.FULL)


@contextlib.contextmanager
def lowered_with(effort: Effort) -> Iterator[None]:
    """Set the effort for what is lowered inside."""
    token = EFFORT.set(effort)
    try:
        yield
    finally:
        EFFORT.reset(token)
