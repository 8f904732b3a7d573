"""Levenberg and Marquardt's damping, as a share of the information's diagonal."""

from typing import NamedTuple

from jax import Array

from sigmajax._xla import namespace

_LIGHT = 1e-2
"""It shortens only steps along strong correlations. A climb starts with it, as does a rejection."""

_FIRST_RAISE = 4
"""The factor at a first rejection. It doubles with each further one."""

_MOST_EASING = 0.1
"""The factor after a step that gained as predicted. Nielsen's 1/3 wastes passes on good models."""


class Damping(NamedTuple):
    """The level, and the factor by which the next rejection raises it."""

    level: Array
    raised_by: Array

    @classmethod
    def first(cls, zero: Array) -> "Damping":
        """Before any step."""
        return cls(zero + _LIGHT, zero + _FIRST_RAISE)

    def after(self, ratio: Array) -> "Damping":
        """Nielsen's schedule, for a step that gained `ratio` times what was predicted."""
        xp, accepted = namespace(ratio), ratio > 0
        just_rejected = self.raised_by > _FIRST_RAISE
        easing = xp.maximum(xp.where(just_rejected, 1, _MOST_EASING), 1 - (2 * ratio - 1) ** 3)
        raised = xp.maximum(self.level, _LIGHT) * self.raised_by
        return Damping(
            xp.where(accepted, self.level * easing, raised),
            xp.where(accepted, _FIRST_RAISE, 2 * self.raised_by),
        )
