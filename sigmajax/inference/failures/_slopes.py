"""Find the row and the function at which a derivative fails, though the filter does not."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._engines.engine import Engine
from sigmajax._problem.problem import Problem
from sigmajax._system.series import Series, row_name
from sigmajax._system.system import Row, Step, System
from sigmajax._xla import to_host
from sigmajax.inference.failures._causes import of_prediction, of_update

_OWNERS = {
    "mean": "m0",
    "cov": "P0",
    "Q": "Q",
    "f": "f",
    "predicted": "f",
    "R": "R",
    "h": "h",
    "updated": "the measurement's density",
}
"""By the names of the causes of a failure, in the order of the filter, whose derivative each is."""

_GUARD = (
    "A root, a power or a logarithm has none at zero, and jnp.where does not hide that. Guard its "
    "argument, as in sqrt(maximum(x, 1e-12)), or start elsewhere"
)


def _suspects(engine: Engine, system: System, series: Series) -> Array:
    def keep(row: Row, step: Step) -> Array:
        found = of_prediction(
            engine.rule, row.transition, step.prediction.earlier, step.update.prior
        )
        found |= of_update(row.measurement, step.update)
        return jnp.stack([found[name].sum() for name in _OWNERS])

    return engine.first_pass(system, series, keep).kept


def describe_slope(problem: Problem, to_params: Callable[[Array], Any], z: Array) -> str:
    """In words, why the gradient in z is not finite. Only forward mode can tell the row."""
    place = "the model"
    if problem.model.forward:
        slopes = jax.jvp(lambda z: problem.each(_suspects, to_params(z)), (z,), (np.ones_like(z),))
        for *where, index in np.argwhere(~np.isfinite(to_host(slopes[1])))[:1]:
            place = f"{list(_OWNERS.values())[index]} at {row_name(tuple(where))}"
    return f"The filter runs at the start, but the derivative of {place} is not finite. {_GUARD}."
