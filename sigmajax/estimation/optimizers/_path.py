"""What the path of a climb has shown, which its last point alone cannot."""

from typing import NamedTuple

from jax import Array

from sigmajax._xla import namespace

NEAR_BOUND = 10.0
"""A standard error of a logarithm. With one so large, the parameter is a tenth of its own error."""

SIGHT_LOST = 1e-4
"""A share of a parameter's earlier information. With less, its error has grown a hundredfold."""

_TELLING_STEP = 0.1
"""A change of a logarithm. In a shorter step, a change of its information is due to the others."""


class PathSummary(NamedTuple):
    """For each entry of z, what the optimiser has seen of it so far."""

    peak_information: Array
    """The most that its diagonal entry of the information has been."""
    fading: Array
    """Whether it is positive and matters the less the larger it gets, so infinity is a bound."""
    bumpy: Array
    """One flag: whether a step within a standard error or so lost where it should have gained."""

    @classmethod
    def empty(cls, z: Array) -> "PathSummary":
        """The summary for an optimiser that has not moved, or has no information to go by."""
        xp = namespace(z)
        return cls(xp.zeros_like(z), xp.zeros_like(z, bool), xp.zeros_like(z[0], bool))

    def after(
        self, step: Array, before: Array, after: Array, bump: Array, toward_bound: Array
    ) -> "PathSummary":
        """After a step that took the information's diagonal from `before` to `after`."""
        xp = namespace(step)
        falls_as_it_grows = (after - before) * step < 0
        fading = (toward_bound < 0) & falls_as_it_grows & (after < NEAR_BOUND**-2)
        return PathSummary(
            xp.maximum(self.peak_information, after),
            xp.where(xp.abs(step) > _TELLING_STEP, fading, self.fading),
            self.bumpy | bump,
        )

    def toward_bound(self, by_constraints: Array) -> Array:
        """`Bounds.toward_bound`, with the fading parameters heading for infinity."""
        return namespace(self.fading, by_constraints).where(self.fading, 1, by_constraints)
