"""The one path of a public call, and the compiled passes that several of them share."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from sigmajax._engines.engine import Engine
from sigmajax._engines.results import first, minus_infinity_if_failed
from sigmajax._problem.padding import trim
from sigmajax._problem.problem import Problem
from sigmajax._system.series import Series
from sigmajax._system.system import System
from sigmajax._xla import compiled, fuse, is_eager
from sigmajax.inference.failures._precision import warn_of_failure

SEED = 20150424
"""Of the draws that break ties between counts, and that stand in for a `noise.custom`."""


class Found(NamedTuple):
    """What a computation on a problem gives."""

    log_likelihood: Array
    rows: Any = None
    """The results that have a row for each of the series' own."""
    rest: Any = None


def settled(problem: Problem, params: Any) -> Problem:
    """In an eager call, the problem with the work done that all its engine's passes share."""
    if not is_eager((problem, params)):
        return problem
    return replace(problem, series=problem.engine.settle(problem.series, problem.runner(params)))


def run(
    compute: Callable[[Problem, Any], Found],
    problem: Problem,
    params: Any,
    fill: float = np.nan,
    axis: int = 0,
) -> Found:
    """Compute, warn of what went wrong, and `trim` the rows."""
    problem = settled(problem, params)
    found = compute(problem, params)
    warn_of_failure(problem, params, found.log_likelihood)
    return found._replace(rows=trim(problem.series, found.rows, fill, axis))


def _filter(engine: Engine, system: System, series: Series) -> Found:
    total, rows, _ = engine.filter(system, series)
    return Found(total, rows, first(rows.failed))


def filtered(problem: Problem, params: Any) -> Found:
    """The filter's `Rows`, and the first of them that failed."""
    return problem.each(_filter, params)


def _terms(engine: Engine, system: System, series: Series) -> Found:
    return Found(*engine.terms(system, series)[:2])


def row_terms(problem: Problem, params: Any) -> Found:
    """Each row's term of the log-likelihood."""
    return problem.each(_terms, params)


@compiled
def total_log_likelihood(problem: Problem, params: Any) -> Array:
    """The log-likelihood of all the problem's series."""

    def one(series: Series) -> Array:
        # The model is built inside, so that `fuse` sees how few the parameters are.
        return problem.engine.sweep(problem.system(params), series).log_likelihood

    in_turn = problem.engine.runs_in_turn(problem.series)
    total = problem.series.total(fuse(one, scalar=True, in_turn=in_turn))
    return minus_infinity_if_failed(total)  # One failed series leaves a pool no gradient.


@compiled
def standardized(problem: Problem, params: Any, surprises: Any) -> Array:
    """`Measurement.standardized` for each series."""
    measurement = problem.system(params).measurement
    keys = problem.series.keys(jax.random.key(SEED))
    return problem.series.each(measurement.standardized, surprises, keys)
