"""A model, its data and a rule: what nearly every public function starts from."""

from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import jax
import numpy as np

from sigmajax._model.state_space import Model
from sigmajax._model.stepping import Integration
from sigmajax._problem.arguments import as_params, cast, shape_of
from sigmajax._problem.data import as_inputs, as_measurements, check_columns, check_rows
from sigmajax._problem.model import CheckedModel
from sigmajax._problem.padding import pad, trim
from sigmajax._problem.series import Series
from sigmajax._problem.system import System
from sigmajax._xla import is_bare
from sigmajax.rules._base import Rule
from sigmajax.rules._families import symmetric

DEFAULT_RULE = symmetric(3)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Problem:
    """A pytree, so a function of it compiles once for each computation, rule and size."""

    model: CheckedModel
    series: Series
    rule: Rule = field(metadata={"static": True})
    interior: bool = field(default=False, metadata={"static": True})
    """Derivatives are only wanted away from singular covariances, which compiles faster."""

    def system(self, params: Any) -> System:
        """The model at these parameters."""
        return System.of(self.model, params, self.interior)

    def inside(self) -> "Problem":
        """The same problem for an optimiser, which stays inside its constraints."""
        return replace(self, interior=True)

    def retraced(self, params: Any, integration: Integration) -> "Problem":
        """The same problem, with its differential equations integrated as asked."""
        u, dtype = self.series.example(), self.series.ys.dtype
        return replace(
            self, model=CheckedModel.of(self.model.source.model, params, u, dtype, integration)
        )

    def padded(self, params: Any) -> "Problem":
        """In a bare call, the same problem at a length for which code can be shared."""
        if not is_bare((self, params)):
            return self
        return replace(self, series=pad(self.series, jax.tree.structure(self.model)))

    def unpadded(self) -> "Problem":
        """The same problem at the length that the user gave."""
        return replace(self, series=Series(*trim(self.series, self.series[:2])))


def check_rule(rule: Any) -> Rule:
    """Refuse anything that is not a rule."""
    if not isinstance(rule, Rule):
        raise TypeError(f"rule must be a rule such as sj.rules.symmetric(3), got {rule!r}.")
    return rule


def pose(
    model: Model,
    params: Any,
    ys: Any,
    inputs: Any,
    rule: Rule,
    *,
    integration: Integration | None = None,
) -> tuple[Problem, Any]:
    """Convert, check and trace the common arguments. Returns the problem and the parameters."""
    measurements, inputs = as_measurements(ys), as_inputs(inputs)
    check_rows(inputs, measurements.shape[:-1], "row of ys (which has time first)")
    params, dtype = as_params(params, None if isinstance(ys, list | tuple) else measurements)
    series, rule = Series(cast(measurements, dtype), inputs), check_rule(rule)
    checked = CheckedModel.of(model, params, series.example(), dtype, integration)
    check_columns(measurements, checked.d)
    return Problem(checked, series, rule).padded(params), params


def pose_without_data(model: Model, params: Any, steps: int, inputs: Any) -> tuple[Problem, Any]:
    """As `pose`, for `steps` rows in which nothing has been measured."""
    inputs, (params, dtype) = as_inputs(inputs), as_params(params)
    check_rows(inputs, (steps,), "of the steps")
    checked = CheckedModel.of(
        model, params, jax.tree.map(partial(shape_of, leading=1), inputs), dtype
    )
    blank = cast(np.full((steps, checked.d), np.nan), dtype)
    return Problem(checked, Series(blank, inputs), DEFAULT_RULE).padded(params), params
