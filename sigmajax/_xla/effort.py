"""How much is spent on compiling, which callers say and the fast path reads."""

import contextvars
import enum

SELDOM = "seldom"
"""The name of a jitted function that is better compiled quickly than well."""

EXCEPTION = "exception"
"""The name of one that most models never run, though some do in every row."""


class Effort(enum.IntEnum):
    """How far fused functions are rewritten. Each level runs faster and takes longer to compile."""

    AS_WRITTEN = 0
    KERNELS = 1
    FULL = 2
    """Also vector lanes for a batch, and kernels for matrices of medium size."""


EFFORT = contextvars.ContextVar("effort", default=Effort.FULL)
