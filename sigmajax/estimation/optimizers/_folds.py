"""Keep a curvature for an entry whose information vanishes at the top, as a deviation's does at 0.

Its steps would otherwise overshoot, and the damping that it needs would halt all the others.
"""

from typing import NamedTuple

from jax import Array

from sigmajax._xla import namespace
from sigmajax.estimation.optimizers._loop import Point

_FADED = 0.1
"""A share of an entry's information. Within an error of a usual top it changes far less."""


class Folds(NamedTuple):
    """For each entry of z."""

    curvature: Array
    """That between the ends of the last step that crossed its top, or zero."""

    @classmethod
    def none(cls, z: Array) -> "Folds":
        """Before any step."""
        return cls(namespace(z).zeros_like(z))

    def after(self, old: Point, new: Point, near_top: Array, toward_bound: Array) -> "Folds":
        """After a trial. Only an entry that has crossed zero, and its own top, can have one."""
        xp = namespace(new.z)
        across = (old.gradient - new.gradient) / (new.z - old.z)
        crossed = (old.z * new.z < 0) & (old.gradient * old.z < 0) & (new.gradient * new.z < 0)
        curvature = xp.where(crossed & (toward_bound == 0), across, self.curvature)
        return Folds(xp.where(near_top, curvature, 0))

    def mended(self, point: Point) -> Point:
        """The point, with that curvature in place of an information that has faded."""
        assert point.information is not None
        xp, own = namespace(point.z), point.information.diagonal()
        missing = xp.where(own < _FADED * self.curvature, self.curvature - own, 0)
        return point._replace(information=point.information + xp.diag(missing))
