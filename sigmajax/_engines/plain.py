"""The engine that runs the filter once, and the smoother once."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from sigmajax._beliefs import Belief, Dense, Rooted
from sigmajax._engines.ahead import look_ahead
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
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import Row, Step, System
from sigmajax._xla import static, tree_class
from sigmajax.rules._base import Rule
from sigmajax.rules._square_root import square_root


@tree_class
class Plain(Engine):
    """The paper's filter and smoother, under this rule, on beliefs of this form."""

    rule: Rule = static()
    form: type[Belief] = static(default=Dense)

    def _forward(self, system: System, series: Series, keep: Keep) -> tuple[Array, Any, Belief]:
        """The log-likelihood, what is kept of the rows, and the last state."""
        system = system.with_root_of_Q() if self.in_roots else system

        def advance(carry: tuple[Belief, Array, Array], datum: Datum) -> tuple[Any, Any]:
            state, total, lost = carry
            row = system.row(datum)
            step = system.step(self.rule, row, state)
            # Kahan's summation: a long series would otherwise lose the digits an optimiser needs.
            term = step.update.log_likelihood - lost
            new_total = total + term
            lost = lax.stop_gradient((new_total - total) - term)
            return (step.update.state, new_total, lost), keep(row, step)

        start = self.form.of(system.prior), 0 * system.prior.mean[0], jnp.zeros((), series.ys.dtype)
        (last, total, _), kept = series.scan(advance, start)
        return minus_infinity_if_failed(total), kept, last

    def sweep(self, system: System, series: Series, keep: Keep = keep_nothing) -> Sweep:
        return Sweep(*self._forward(system, series, keep)[:2])

    def smooth(self, system: System, series: Series, keep: Keep = keep_nothing) -> Smoothing:
        def of_row(row: Row, step: Step) -> Any:
            failed = ~jnp.isfinite(step.update.log_likelihood)
            return link_of(self.rule, row, step), failed, keep(row, step)

        total, (links, failed, kept), last = self._forward(system, series, of_row)
        found = smooth_back(series, system.prior, links, last.plain(), system.angles)
        pairs, roots = jax.tree.map(lambda x: jnp.where(failed.any(), jnp.nan, x), found)
        return Smoothing(pairs, total, failed, links, roots, kept)

    def disturbances(self, system: System, series: Series) -> Disturbances:
        total, rows, _ = self._forward(system, series, partial(noises_of, self.rule))
        return Disturbances(total, *noises_back(series, system.prior, rows, system.angles))

    def look_ahead(self, system: System, series: Series, steps: int) -> Sweep:
        system = system.with_root_of_Q() if self.in_roots else system
        ahead = look_ahead(self.rule, system, series, self.form.of(system.prior), steps)
        return Sweep(ahead.log_density[:, 0].sum(), ahead)

    @property
    def in_roots(self) -> bool:
        return self.form is Rooted

    def as_rule(self) -> Rule:
        return square_root(self.rule) if self.in_roots else self.rule
