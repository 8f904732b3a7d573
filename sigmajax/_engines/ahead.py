"""Predictions of each row from several earlier origins, in the filter's own pass."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._beliefs import Belief
from sigmajax._linalg import Gaussian
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import System
from sigmajax.rules._base import Rule


class Ahead(NamedTuple):
    """Each field leads with (T, steps). Entry [k, j] is for row k + j, given the rows before k."""

    y: Gaussian
    innovation: Array
    basis: Any
    """As in `Outlook`."""
    log_density: Array
    datum: Datum
    """The y and u of that row."""
    exists: Array
    """Whether there is such a row, and the filter has not failed before the origin."""


def look_ahead(rule: Rule, system: System, series: Series, start: Belief, steps: int) -> Ahead:
    """Carry a belief from each of the last `steps` origins. Only the newest takes in the row."""

    def advance(beliefs: Belief, datum: Datum) -> tuple[Belief, Ahead]:
        row = system.row(datum)

        def step(x: Belief) -> tuple[Belief, Belief, Ahead]:
            update = system.step(rule, row, x).update
            y, innovation, *_, basis = row.measurement.outlook(update)
            given = Datum(datum.y, datum.u, active=None, first=None)  # type: ignore[arg-type]
            found = Ahead(y, innovation, basis, update.log_likelihood, given, datum.active)  # type: ignore[arg-type]
            return update.state, update.prior.compact(), found

        updated, predicted, found = jax.vmap(step)(beliefs)
        return jax.tree.map(
            lambda a, b: jnp.concatenate([a[:1], b[:-1]]), updated, predicted
        ), found

    copies = jax.tree.map(lambda x: jnp.broadcast_to(x, (steps, *x.shape)), start)
    by_row = series.scan(advance, copies)[1]

    rows = np.arange(len(series.ys))[:, None] + np.arange(steps)
    found = jax.tree.map(lambda x: x[np.minimum(rows, len(x) - 1), np.arange(steps)], by_row)
    failed = ~jnp.isfinite(found.log_density)
    sound = (jnp.cumsum(failed[:, 0]) == failed[:, 0])[:, None]
    return found._replace(
        log_density=jnp.where(failed, -np.inf, found.log_density),
        exists=found.exists & (rows < len(rows)) & sound,
    )
