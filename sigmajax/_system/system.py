"""A checked model at given parameters, and one step of the filter through it."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from sigmajax._beliefs import Belief
from sigmajax._linalg import Gaussian, as_matrix, diagonal
from sigmajax._system.measurement import Measurement, Update
from sigmajax._system.series import Datum
from sigmajax._system.transitions import Prediction, Transition
from sigmajax._xla import static, tree_class
from sigmajax.rules._base import Rule


class Row(NamedTuple):
    """The model at one row."""

    transition: Transition
    measurement: Measurement
    datum: Datum


class Step(NamedTuple):
    """All that the filter computes at one row."""

    prediction: Prediction
    update: Update


@tree_class
class System:
    """The two halves of a model, and its start."""

    transition: Transition
    measurement: Measurement
    prior: Gaussian
    diffuse: tuple[int, ...] = static()
    """The states with a flat prior, for which `prior` has zeros."""
    predict: Callable[[Rule, Row, Belief], Prediction] = static(
        default=lambda rule, row, x: row.transition.predict(rule, x)
    )
    update: Callable[[Rule, Row, Belief], Update] = static(
        default=lambda rule, row, x: row.measurement.update(rule, x)
    )
    """An engine that wraps another may wrap these two steps for it."""

    def prepared(self, affine: tuple[bool, bool], interior: bool) -> "System":
        """The system with all that the rows share computed. For the arguments see `Integrand`."""
        m0, P0 = self.prior.mean, as_matrix(self.prior.cov, len(self.prior.mean))
        sds = jnp.sqrt(diagonal(lax.stop_gradient(P0)))
        traits: dict[str, Any] = {"interior": interior, "initial_sds": sds}
        return replace(
            self,
            transition=self.transition.prepared(affine=affine[0], **traits),
            measurement=self.measurement.prepared(m0, affine=affine[1], **traits),
            prior=Gaussian(m0, P0),
        )

    def with_root_of_Q(self) -> "System":
        """The system with a constant Q factored once, for a belief that would ask in every row."""
        return replace(self, transition=replace(self.transition, Q=self.transition.Q.factored()))

    @property
    def angles(self) -> tuple[int, ...]:
        """The states that are angles."""
        return self.transition.function.angles

    @property
    def is_diffuse(self) -> Any:
        """A flag for each state."""
        return np.isin(np.arange(self.prior.mean.size), self.diffuse)

    def row(self, datum: Datum) -> Row:
        """The model at one row."""
        return Row(self.transition.at(datum.u), self.measurement.in_row(datum), datum)

    def step(self, rule: Rule, row: Row, x: Belief) -> Step:
        """Predict, then update. In padding the state stays as it is."""
        prediction = self.predict(rule, row, x)
        predicted = prediction.predicted.unless(~jnp.asarray(row.datum.active), x)
        return Step(prediction, self.update(rule, row, predicted))
