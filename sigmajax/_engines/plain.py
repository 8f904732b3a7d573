"""The engine that runs the filter once, and the smoother once."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from sigmajax._engines.backward import smooth_back
from sigmajax._engines.disturbances import noises_back, noises_of
from sigmajax._engines.engine import Engine
from sigmajax._engines.links import link_of
from sigmajax._engines.results import (
    Disturbances,
    Keep,
    Smoothing,
    Sweep,
    keep_nothing,
    minus_infinity_if_failed,
)
from sigmajax._linalg import Gaussian
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import Row, Step, System
from sigmajax._xla import static, tree_class
from sigmajax.rules._base import Rule


@tree_class
class Plain(Engine):
    """The paper's filter and smoother, under this rule."""

    rule: Rule = static()

    def _forward(self, system: System, series: Series, keep: Keep) -> tuple[Array, Any, Gaussian]:
        """The log-likelihood, what is kept of the rows, and the last state."""

        def advance(carry: tuple[Gaussian, Array, Array], datum: Datum) -> tuple[Any, Any]:
            state, total, lost = carry
            row = system.row(datum)
            step = system.step(self.rule, row, state)
            # Kahan's summation: a long series would otherwise lose the digits an optimiser needs.
            term = step.update.log_likelihood - lost
            new_total = total + term
            lost = lax.stop_gradient((new_total - total) - term)
            return (step.update.state, new_total, lost), keep(row, step)

        start = system.prior, 0 * system.prior.mean[0], jnp.zeros((), series.ys.dtype)
        (last, total, _), kept = series.scan(advance, start)
        return minus_infinity_if_failed(total), kept, last

    def sweep(self, system: System, series: Series, keep: Keep = keep_nothing) -> Sweep:
        return Sweep(*self._forward(system, series, keep)[:2])

    def smooth(self, system: System, series: Series, keep: Keep = keep_nothing) -> Smoothing:
        def of_row(row: Row, step: Step) -> Any:
            return link_of(row, step), ~jnp.isfinite(step.update.log_likelihood), keep(row, step)

        total, (links, failed, kept), last = self._forward(system, series, of_row)
        pairs, N, errors = smooth_back(series, links, last, failed.any(), system.angles)
        return Smoothing(pairs, total, failed, links, N, errors, kept)

    def disturbances(self, system: System, series: Series) -> Disturbances:
        total, rows, last = self._forward(system, series, noises_of)
        return Disturbances(total, *noises_back(series, rows, last))
