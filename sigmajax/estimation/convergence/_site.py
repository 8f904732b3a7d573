"""The point at which an optimiser stopped, and what can be measured there."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

from jax import Array

from sigmajax._xla import namespace
from sigmajax.estimation._status import Status
from sigmajax.estimation.convergence._axes import PrincipalAxes
from sigmajax.estimation.convergence._halving import Halving, halve
from sigmajax.estimation.convergence._shape import Shape, measure_shape
from sigmajax.estimation.convergence._survey import Survey
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.objective._options import Information
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.estimation.optimizers._path import PathSummary


class Stop(NamedTuple):
    """Where an optimiser stopped, and what it has to say."""

    point: Point
    status: Array
    path: PathSummary
    exact: bool
    """Whether it sought a zero of the true gradient, and so can be held to that."""
    usual_tolerance: Any = False
    """Whether the user asked for no extra digits, so that missing the last is no fault."""

    @classmethod
    def at(cls, z: Array, value: Array, status: Array, exact: bool) -> "Stop":
        """A stop of which only the place is known."""
        return cls(Point(z, value, namespace(z).zeros_like(z)), status, PathSummary.empty(z), exact)

    def stuck(self) -> Array:
        """Whether it could not go on. It may be at a maximum all the same, as at a kink."""
        short_of_digits = self.usual_tolerance & (self.status == Status.PRECISION)
        return self.exact & ((self.status == Status.STALLED) | short_of_digits)

    def may_be_optimum(self) -> Array:
        """Whether the point is to be examined. If not, the optimiser's status stands."""
        return self.stuck() | (self.status == Status.CONVERGED)


@dataclass(frozen=True)
class Site:
    """Each measurement is made when a check first asks for it."""

    objective: Objective
    stop: Stop
    information: Information
    """Where the standard errors are to come from."""
    root: Array | None = None
    """Of the covariance of the entries, if an earlier verdict has found standard errors."""

    @property
    def z(self) -> Array:
        """The point."""
        return self.stop.point.z

    @property
    def has_axes(self) -> bool:
        """Whether the information is there, or is wanted."""
        return self.stop.point.information is not None or self.information is not None

    @functools.cached_property
    def point(self) -> Point:
        """The point with its information."""
        known = self.stop.point.information is not None
        return self.stop.point if known else self.objective.with_information(self.z)

    @functools.cached_property
    def jacobian(self) -> Array:
        """The derivatives of the entries in z."""
        return self.objective.jacobian(self.z)

    def entries_of(self, some_of_z: Any) -> Array:
        """The entries of the parameters that depend on these entries of z."""
        return ((self.jacobian != 0) & some_of_z).any(1)

    @functools.cached_property
    def axes(self) -> PrincipalAxes:
        """The directions that the information says the data determine, and the others."""
        return PrincipalAxes.at(self.objective, self.point, self.stop.path)

    @functools.cached_property
    def is_probed(self) -> Array:
        """Standard errors are always checked. Without them, only a climb that gave cause to be."""
        doubt = self.stop.stuck() | self.stop.path.bumpy | self.axes.flat.any()
        doubt |= (self.axes.faint() & ~self.axes.at_bound).any()
        wanted = self.stop.may_be_optimum() & (doubt | (self.information is not None))
        return wanted & ~namespace(self.z).asarray(self.point.inaccurate)

    @functools.cached_property
    def shape(self) -> Shape:
        """What probes along the axes show."""
        how = self.is_probed, self.stop.stuck(), self.information != "expected"
        return measure_shape(Survey(self.objective, self.point, self.stop.path, self.axes, *how))

    @functools.cached_property
    def halving(self) -> Halving | None:
        """In an eager call, and if the model has a step."""
        objective, z = self.objective, self.z

        def at() -> tuple[Point, Array | None]:
            if self.has_axes or objective.suits_scoring():
                return self.point, self.axes.curved
            return objective.evaluate_as_in_fit(z), None

        return halve(objective, z, at, self.root, self.information != "expected")
