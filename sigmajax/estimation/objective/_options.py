"""The options that `fit` and `em` share."""

from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp

from sigmajax._options import MOST_NUMBERS, check_count, check_option, check_size
from sigmajax._problem.arguments import cast
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.parameters._layout import Layout

Information = Literal["observed", "expected", "robust"] | None

AskedInformation = Information | Literal["auto"]

_MOST_UNASKED = 1000
"""Free parameters that get standard errors by default. The time grows as the cube of their number,
and soon passes that of the climb."""

_MOST_ROBUST = 200
"""Free parameters that can have robust errors. Those take a pass for each pair of them."""

_MATRICES_OF_ENTRIES, _MATRICES_OF_FREE = 4, 40
"""About how many square matrices the checks hold, over all entries and over the free ones."""

_FEWER = (
    "For those of a few, fit again with only them in params, and the rest held at this estimate."
)

OUT_OF_MEMORY = f"they need more memory than there is. {_FEWER}"


class DefaultTolerance(NamedTuple):
    """For each floating-point type."""

    float64: float
    float32: float


class Errors(NamedTuple):
    """The standard errors that a fit is to have."""

    kind: Information
    refusal: str | None = None
    """Why there will be none, though the user did not say so."""

    @classmethod
    def of(cls, information: Any, objective: Objective) -> "Errors":
        """The errors asked for, unless there are so many that the estimate could be lost."""
        check_option("information", information, ("auto", "observed", "expected", "robust", None))
        entries, free = len(objective.layout.fixed), len(objective.layout.free)
        if information is None:
            return cls(None)
        numbers = _MATRICES_OF_ENTRIES * entries**2 + _MATRICES_OF_FREE * free**2
        if not objective.suits_scoring():  # Or the climb has held the rows' derivatives already.
            numbers += objective.features
        if numbers >= MOST_NUMBERS:
            return cls(None, f"the matrices for {entries:,} parameters are too large. {_FEWER}")
        if information == "robust" and free > _MOST_ROBUST:
            limit = f"robust ones are limited to {_MOST_ROBUST} free parameters, not {free:,}"
            return cls(None, f'{limit}. Pass information="observed" for the usual ones.')
        if information == "auto" and free > _MOST_UNASKED:
            limit = f"{free:,} free parameters are more than the {_MOST_UNASKED:,} that get them"
            return cls(None, f'{limit} by default. Pass information="observed" to wait for them.')
        return cls("observed" if information == "auto" else information)

    @property
    def curvature(self) -> Information:
        """The information that the verdict is to measure."""
        return "observed" if self.kind == "robust" else self.kind


def check_iterations(max_iterations: Any, layout: Layout) -> int:
    """Refuse a budget whose history, with a row for each iteration, would be too large."""
    count = check_count("max_iterations", max_iterations, least=0)
    check_size("max_iterations", count, len(layout.fixed) + 1)
    return count


def as_tolerance(tolerance: Any, default: DefaultTolerance, dtype: Any) -> Any:
    """The user's tolerance or the default, checked and of this type."""
    if tolerance is None:
        tolerance = default.float64 if dtype == jnp.float64 else default.float32
    if not isinstance(tolerance, jax.core.Tracer) and not (
        jnp.isscalar(tolerance) and not isinstance(tolerance, str) and tolerance >= 0
    ):
        raise ValueError(f"tolerance must be a number that is not negative, got {tolerance!r}.")
    return cast(tolerance, dtype)
