"""Rows that the filter may have believed by mistake.

Under heavy tails, an outlier that comes while the state is uncertain captures the track. The filter
then takes the sound rows after it for outliers, and a guide that is built on it does the same.
"""

from dataclasses import replace

import jax.numpy as jnp
from jax import Array, lax

from sigmajax._engines.engine import Engine
from sigmajax._system.series import Series
from sigmajax._system.system import Row, Step, System
from sigmajax._xla import vary_together

_SURPRISING = 7
"""Nats below the likeliest row, a factor of a thousand."""

_ROUNDS = 3
"""Each finds one more of the outliers that come in a row."""


def _before_a_run(measured: Array, surprising: Array) -> Array:
    """The measured rows that are not surprising, though the next two are."""

    def step(run: Array, row: tuple[Array, Array]) -> tuple[Array, Array]:
        measured, surprising = row
        ends_run = measured & ~surprising
        return jnp.where(ends_run, 0, run + measured), ends_run & (run >= 2)

    none = vary_together((measured, jnp.zeros((), int)))[1]
    return lax.scan(step, none, (measured, surprising), reverse=True)[1]


def suspect_rows(engine: Engine, system: System, series: Series) -> Array:
    """A flag for each row of one series."""

    def keep(row: Row, step: Step) -> tuple[Array, Array]:
        return step.update.log_likelihood, step.update.disbelieves()

    def one_round(suspects: Array, _: None) -> tuple[Array, None]:
        ys = jnp.where(suspects[:, None], jnp.nan, series.ys)
        terms, in_tail = engine.first_pass(system, replace(series, ys=ys), keep).kept
        measured = ~jnp.isnan(ys).all(1)
        surprising = in_tail & (terms < jnp.where(measured, terms, -jnp.inf).max() - _SURPRISING)
        return suspects | _before_a_run(measured, surprising), None

    return lax.scan(one_round, jnp.isnan(series.ys[:, 0]) & False, length=_ROUNDS)[0]
