"""Rows that the filter may have believed by mistake.

Under heavy tails, an outlier that comes while the state is uncertain captures the track. The filter
then takes the sound rows after it for outliers, and a guide that is built on it does the same.
"""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sigmajax._problem.problem import Problem
from sigmajax._problem.series import Series
from sigmajax._problem.system import Row
from sigmajax._xla import compiled, fuse, vary_together
from sigmajax.inference.filtering._forward import sweep
from sigmajax.inference.filtering._steps import Step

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


@compiled
def suspect_rows(problem: Problem, params: Any) -> Array:
    """Flags, shaped like the rows of `ys`."""
    system = problem.system(params)

    def keep(row: Row, step: Step) -> tuple[Array, Array]:
        assert step.entries is not None
        return step.log_likelihood, (step.entries.tilted.curvature > 0).any()

    def run(series: Series) -> Array:
        def one_round(suspects: Array, _: None) -> tuple[Array, None]:
            ys = jnp.where(suspects[:, None], jnp.nan, series.ys)
            terms, in_tail = sweep(
                system, problem.rule, series._replace(ys=ys, about=None), keep
            ).kept
            measured = ~jnp.isnan(ys).all(1)
            surprising = in_tail & (
                terms < jnp.where(measured, terms, -jnp.inf).max() - _SURPRISING
            )
            return suspects | _before_a_run(measured, surprising), None

        return lax.scan(one_round, jnp.isnan(series.ys[:, 0]) & False, length=_ROUNDS)[0]

    return problem.series.each(fuse(run))
