"""Set a rule's log-likelihood beside that of the particles."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._engines.results import minus_infinity_if_failed
from sigmajax._linalg.factor import UNROLL_LIMIT
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import Problem
from sigmajax._xla import at_once, branch, compiled, doing, is_eager, namespace, to_host
from sigmajax.inference._runs import row_terms, settled
from sigmajax.inference.failures._causes import explain_failure
from sigmajax.inference.particles._guide import guides_without
from sigmajax.inference.particles._outliers import suspect_rows
from sigmajax.inference.particles._particles import estimates

RUNS, PARTICLES = 10, 1000

_MOST_SPREAD, _FEWEST_EFFECTIVE = 2, 5
"""The runs' standard deviation in nats, and particles. Beyond these the mean of the runs is biased
by more than their spread shows."""

_REPAYS_LANES = 512
"""Rows, from which the runs save more in vector lanes than those take to compile."""


class Believed(NamedTuple):
    """What the runs of one proposal say of each series."""

    value: Array
    """The logarithm of their mean."""
    spread: Array
    effective: Array

    def at_least(self) -> Array:
        """Runs can only be biased downwards, so the proposal with the most is believed."""
        return self.value - self.spread


class Comparison(NamedTuple):
    """The rule's terms (..., T), and the particles' for each series."""

    terms: Array
    believed: Believed
    guided: Believed
    """The best of the guided proposals."""
    by_row: Array
    """The rule's terms less those of particles that do not look ahead."""
    outliers: Array
    """The rows that the best guide disbelieves."""
    singular: Array

    def spread(self) -> Array:
        """The spread of a run's log-likelihood of all the series."""
        return (self.believed.spread**2).sum() ** 0.5

    def is_sound(self) -> Array:
        """Whether the particles have not degenerated."""
        return (self.spread() < _MOST_SPREAD) & self.is_diverse()

    def is_diverse(self) -> Array:
        """The part of that which does not worsen with the number of series."""
        return (self.believed.effective.min() > _FEWEST_EFFECTIVE) & (
            self.believed.spread.max() < _MOST_SPREAD
        )


@partial(compiled, repeats=4)
def _runs(key: Array, problem: Problem, params: Any, psi: Any, *, proposal: str) -> Any:
    keys = jax.random.split(key, (2, RUNS))[int(psi is None)]
    ys, small = problem.series.ys, max(problem.model.n, problem.model.d) <= UNROLL_LIMIT
    in_lanes = small and ys.ndim == 2 and len(ys) >= _REPAYS_LANES
    runs = estimates(
        keys, problem, params, psi, particles=PARTICLES, proposal=proposal, in_lanes=in_lanes
    )
    values = minus_infinity_if_failed(runs.terms.sum(-1))
    value = jax.nn.logsumexp(values, 0) - float(np.log(len(values)))
    spread = jnp.nan_to_num(values.std(0, ddof=1), nan=np.inf, posinf=np.inf)
    return Believed(value, spread, runs.effective.mean(0)), runs.terms.mean(0), runs.singular.any()


def _higher(first: Believed, second: Believed) -> tuple[Believed, Array]:
    """For each series. Also returns where that is the second."""
    xp, is_second = namespace(first, second), second.at_least() > first.at_least()
    return jax.tree.map(partial(xp.where, is_second), second, first), is_second


def compare(key: Array, problem: Problem, params: Any) -> Comparison:
    """The guide shares the rule's faults, so particles that only look backwards run as well."""
    eager, traits = is_eager((key, problem, params)), problem.model.traits
    none = np.zeros(problem.series.ys.shape[:-1], bool)

    def guided_without(rows: Any) -> Believed:
        psi = guides_without(problem, params, rows)
        return to_host(_runs(key, problem, params, psi, proposal="guided")[0])

    def by_rule() -> Any:
        return row_terms(settled(problem, params), params)[:2]

    def looking_back() -> Any:
        return _runs(key, problem, params, None, proposal=traits.proposal)

    def suspects() -> Any:
        return problem.each(suspect_rows, params) if traits.heavy_tailed else none

    trusting = partial(guided_without, none if eager else jnp.asarray(none))
    jobs: Any = trusting, looking_back, suspects, by_rule
    with doing("running the particles"):
        threads = eager and not problem.model.calls_back
        results = at_once(*jobs) if threads else [job() for job in jobs]
        guided, (plain, plain_terms, singular), rows, (total, terms) = to_host(results)
        explain_failure(problem, params, total)
        wary = branch(rows.any(), lambda: guided_without(rows), lambda: guided)
    guided, is_wary = _higher(guided, wary)
    by_row = trim(problem.series, terms - plain_terms, 0)
    outliers = rows & is_wary[..., None]
    return Comparison(terms, _higher(guided, plain)[0], guided, by_row, outliers, singular)
