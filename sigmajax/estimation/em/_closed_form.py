"""The M-step of `LinearInParameters`: two regressions and an average.

Each regression is of the residual on the basis, and gives a change to the coefficients. Working
with residuals, and never with raw second moments, keeps Q and R accurate far from the origin.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._engines.results import Pairs
from sigmajax._linalg import Gaussian, as_variances, precision
from sigmajax._model.state_space import Function, LinearInParameters
from sigmajax._problem.problem import Problem
from sigmajax._problem.readings import reading_rows
from sigmajax._system.series import Datum, Series
from sigmajax._xla import fuse, snapshot, while_loop
from sigmajax.estimation.em._regressions import Entries, Rows
from sigmajax.estimation.gradients._em_bound import (
    initial_residual,
    measurement_residual,
    transition_residual,
)
from sigmajax.estimation.objective._objective import Objective
from sigmajax.estimation.parameters._layout import Layout

_SETTLED_DIGITS = 0.75
"""A share of the digits: far more than EM's tolerance asks, and within reach of rounding."""

_MOST_PASSES = 100
"""Each one climbs, so a regression that is cut short still makes a valid M-step."""


def has_closed_form(model: Any, objective: Objective) -> bool:
    """Whether nothing in the model, the prior or the constraints calls for a numerical M-step."""
    if not isinstance(model, LinearInParameters) or objective.log_prior is not None:
        return False
    layout = objective.layout
    low, high, fixed = (layout.unflatten(x) for x in (layout.low, layout.high, layout.fixed))

    def suits(name: str) -> bool:
        value, held = objective.start[name], fixed[name]
        noise, matrix = name in ("Q", "R", "P0"), np.ndim(value) == 2
        variances = np.eye(len(value), dtype=bool) if noise and matrix else np.bool(noise)
        unbounded = (low[name] == np.where(variances, 0, -np.inf)) & (high[name] == np.inf)
        if not np.all(unbounded | held):
            return False
        if not (noise and matrix) or held.all() or not held.any():
            return True
        # Of the matrices with some entries fixed, only those known to be diagonal have one.
        visible = not isinstance(value, jax.core.Tracer)
        return bool(visible and held[~variances].all() and not np.asarray(value)[~variances].any())

    return all(map(suits, objective.start)) and all(own.definite for own, _ in layout.blocks)


def trace_bases(model: Any, problem: Problem) -> tuple[Any, ...]:
    """The bases of a `LinearInParameters`, as `closed_form_step` takes them."""
    x = jax.ShapeDtypeStruct((problem.model.n,), problem.series.ys.dtype)

    def traced(basis: Function) -> Any:
        return snapshot(
            reading_rows(lambda x, u: jnp.asarray(basis(x, u), x.dtype)),
            x,
            problem.series.example(),
        )

    return tuple(None if b is None else traced(b) for b in (model.f_basis, model.h_basis))


def _regress(
    rows: Rows | Entries, weights: Array, noise: Array, fixed: tuple[Any, Any]
) -> tuple[Array, Array]:
    """Maximise over coefficients and noise.

    One pass is exact unless they are coupled, by a full covariance together with fixed or missing
    entries. Further passes settle that, and refine an ill-conditioned solution.
    """
    d, dtype = rows.counted.shape[1], noise.dtype
    free = ~np.reshape(fixed[0], (d, np.size(fixed[0]) // d))
    if not free.any() and fixed[1].all():
        return weights, noise

    def one_pass(state: tuple[Any, ...]) -> tuple[Any, ...]:
        rows, weights, old, passes, _ = state
        moved = jnp.zeros((), dtype)
        if free.any():
            change = rows.coefficients(old, free)
            rows, weights = rows.shifted(change), weights + change.reshape(weights.shape)
            moved = jnp.nanmax(jnp.abs(change.ravel() / weights.ravel()), initial=0)
        new = old if fixed[1].all() else rows.noise(old, fixed[1])
        variances = as_variances(old, d, check=False)
        scale = lax.rsqrt(jnp.where(variances > 0, variances, 1))
        growth = (new - old) * scale * (scale[:, None] if old.ndim == 2 else scale)
        return rows, weights, new, passes + 1, jnp.maximum(moved, jnp.abs(growth).max())

    def unsettled(state: tuple[Any, ...]) -> Array:
        *_, passes, change = state
        return (passes < _MOST_PASSES) & (change > precision(dtype, _SETTLED_DIGITS))

    return while_loop(unsettled, one_pass, (rows, weights, noise, 0, jnp.ones((), dtype)))[1:3]


def closed_form_step(
    problem: Problem, layout: Layout, bases: Any, params: Any, pairs: Pairs, pairwise: str
) -> Any:
    """The parameters that maximise Q(., params), for `pairs` smoothed at `params`."""
    fixed = layout.unflatten(layout.fixed)
    (f_basis, h_basis), system, rule = bases, problem.system(params), problem.rule
    states, by_entry = jnp.ones(len(system.prior.mean), bool), system.measurement.R.as_diagonal

    def expectations(series: Series, pairs: Pairs) -> tuple[Rows, Any, Rows]:
        def at(_: None, datum: Datum, pair: Pairs) -> tuple[None, tuple[Rows, Any]]:
            row = system.row(datum)
            moved = transition_residual(rule, row, pair, pairwise, f_basis)
            seen = measurement_residual(rule, row, pair, h_basis)
            counted = row.measurement.observed
            measured = Entries.of(seen, counted) if by_entry else Rows(seen.plain(), counted)
            return None, (Rows(moved, states & datum.active), measured)

        mean, cov = initial_residual(system, pairs)  # m0 is the coefficient of a constant.
        initial = Rows(Gaussian(jnp.append(mean, 1), jnp.pad(cov, (0, 1))), states)
        return *series.scan(at, None, pairs)[1], jax.tree.map(lambda x: x[None], initial)

    terms = problem.series.each(fuse(expectations), pairs)
    if problem.series.ys.ndim == 3:
        terms = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), terms)
    new, nothing = {}, np.zeros(0, bool)
    for rows, (weights, noise) in zip(terms, [("A", "Q"), ("H", "R"), ("m0", "P0")], strict=True):
        held = fixed.get(weights, nothing), fixed[noise]
        new[weights], new[noise] = _regress(rows, params.get(weights, nothing), params[noise], held)
    return {name: new[name] for name in params}
