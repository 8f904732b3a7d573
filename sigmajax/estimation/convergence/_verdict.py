"""Why a run stopped, and what can be said of each entry of the parameters."""

import enum
from typing import Any, NamedTuple

from jax import Array

from sigmajax._xla import namespace
from sigmajax.estimation._status import Status, first_that_holds
from sigmajax.estimation.parameters._layout import Layout


class Flag(enum.IntEnum):
    """What is special about an entry of the parameters."""

    NONE = 0
    BOUNDARY = 1
    UNIDENTIFIED = 2
    MOVING = 3
    UNBOUNDED = 4
    SKEWED = 5
    ROUGH = 6
    JUMPS = 7


class Verdict(NamedTuple):
    """What the checks have found so far."""

    status: Array
    flags: Array
    root: Array
    """(entries, p). Times its transpose, it is the covariance with the flat directions held."""
    flat: Array
    """(entries, 2p), the flat directions and zeros."""
    at_bound: Array
    """(p,), which entries of z are held at a bound."""
    lost: Array
    """(p,), which the data saw at the start and no longer see."""
    better: Array
    """The z to climb on from. It is the point itself if nothing nearby promises more."""
    # Results stored by version 0.1 may lack these.
    inaccurate: Any = None
    """As in `Point`."""
    may_ripple: Any = None
    """Whether the point is within about an error of a peak, whose top ripples seem to hide."""

    @classmethod
    def unchecked(cls, layout: Layout, z: Array, status: Array) -> "Verdict":
        """The optimiser's own word."""
        xp, entries = namespace(z), len(layout.fixed)
        nothing, none = xp.zeros((entries, 0), z.dtype), xp.zeros_like(z, bool)
        flags = xp.zeros(entries, int)
        return cls(status, flags, nothing, nothing, none, none, z, none[0], none[0])

    def becomes(self, statuses: dict[Status, Any]) -> "Verdict":
        """The verdict with the first of these statuses whose condition holds, if one does."""
        return self._replace(status=first_that_holds(statuses, self.status))

    def flagged(self, flag: Flag, entries: Any) -> "Verdict":
        """The verdict with this flag, in place of any other, on the entries that are true."""
        return self._replace(flags=namespace(self, entries).where(entries, flag.value, self.flags))
