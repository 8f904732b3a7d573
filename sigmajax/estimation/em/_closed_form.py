"""The M-step of `LinearInParameters`: two regressions and an average.

Each regression is of the residual on the basis, and gives a change to the coefficients. Working
with residuals, and never with raw second moments, keeps Q and R accurate far from the origin.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._engines.results import Pairs
from sigmajax._linalg import (
    Factored,
    Gaussian,
    as_matrix,
    cholesky,
    observed_block,
    precision,
    symmetrize,
    unit_scale,
)
from sigmajax._model.state_space import Function, LinearInParameters
from sigmajax._problem.problem import Problem
from sigmajax._problem.readings import reading_rows
from sigmajax._system.series import Datum, Series
from sigmajax._xla import fuse, snapshot, while_loop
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


class _Rows(NamedTuple):
    """For each row, the moments of (residual, basis), and which residuals count."""

    moments: Gaussian
    counted: Array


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


def _coefficients(rows: _Rows, noise: Array, free: np.ndarray) -> Array:
    """The change (d, p) to the free coefficients, by generalised least squares."""
    (mean, cov), d = rows.moments, len(noise)
    W = jax.vmap(lambda counted: Factored.of_noise(observed_block(noise, counted)).W)(rows.counted)
    W = jnp.where(rows.counted[:, None], W, 0)
    weights, second = W.mT @ W, cov + mean[:, :, None] * mean[:, None]
    i, a = np.nonzero(free)
    normal = jnp.einsum("kij,kab->iajb", weights, second[:, d:, d:])[i, a][:, i, a]
    right = jnp.einsum("kij,kja->ia", weights, second[:, :d, d:])[i, a]
    scale = unit_scale(normal)
    solution = Factored.of(scale[:, None] * normal * scale).divide(scale * right)
    return jnp.zeros(free.shape, noise.dtype).at[i, a].set(scale * solution)


def _shifted(rows: _Rows, change: Array) -> _Rows:
    """The rows after the coefficients have changed."""
    (mean, cov), (d, p) = rows.moments, change.shape
    taken = jnp.where(rows.counted[:, :, None], change, 0)
    M = jnp.eye(d + p, dtype=change.dtype) - jnp.pad(taken, ((0, 0), (0, p), (d, 0)))
    return _Rows(Gaussian((M @ mean[:, :, None])[..., 0], M @ cov @ M.mT), rows.counted)


def _noise(rows: _Rows, noise: Array, fixed: np.ndarray) -> Array:
    """The mean square of the residuals, in the shape of `noise`."""
    counted, d = rows.counted, rows.counted.shape[1]
    mean, cov = rows.moments.mean[:, :d], rows.moments.cov[:, :d, :d]
    squares = cov + mean[:, :, None] * mean[:, None]
    if noise.ndim == 2 and not fixed.any():

        def completed(square: Array, counted: Array) -> Array:
            """A missing residual is replaced by its regression on those that were observed."""
            known = jnp.where(counted, noise, 0)
            G = Factored.of_noise(observed_block(noise, counted)).divide(known)
            G = jnp.where(counted[:, None], jnp.eye(d, dtype=noise.dtype), G)
            unknown = jnp.where(counted[:, None] | counted, 0, noise - G @ known.T)
            return jnp.where(counted.any(), G @ square @ G.T + unknown, 0)

        count = counted.any(1).sum().astype(noise.dtype)
        L = cholesky(symmetrize(jax.vmap(completed)(squares, counted).sum(0)) / count)
        return jnp.where(count > 0, symmetrize(L @ L.T), noise)

    sums = jnp.maximum(jnp.where(counted, jnp.diagonal(squares, 0, 1, 2), 0).sum(0), 0)
    counts = counted.sum(0).astype(noise.dtype)
    if noise.ndim == 0:
        sums, counts = sums.sum(), counts.sum()
    return jnp.where(fixed | (counts == 0), noise, sums / counts)


def _regress(
    rows: _Rows, weights: Array, noise: Array, fixed: tuple[Any, Any]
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
        before, moved = as_matrix(old, d, check=False), jnp.zeros((), dtype)
        if free.any():
            change = _coefficients(rows, before, free)
            rows, weights = _shifted(rows, change), weights + change.reshape(weights.shape)
            moved = jnp.nanmax(jnp.abs(change.ravel() / weights.ravel()), initial=0)
        new = old if fixed[1].all() else _noise(rows, old, fixed[1])
        scale = unit_scale(before)
        growth = scale[:, None] * (as_matrix(new, d, check=False) - before) * scale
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
    states = jnp.ones(len(system.prior.mean), bool)

    def expectations(series: Series, pairs: Pairs) -> tuple[_Rows, _Rows, _Rows]:
        def at(_: None, datum: Datum, pair: Pairs) -> tuple[None, tuple[_Rows, _Rows]]:
            row = system.row(datum)
            moved = transition_residual(rule, row, pair, pairwise, f_basis)
            seen = measurement_residual(rule, row, pair, h_basis)
            return None, (
                _Rows(moved, states & datum.active),
                _Rows(seen, row.measurement.observed),
            )

        mean, cov = initial_residual(system, pairs)  # m0 is the coefficient of a constant.
        initial = _Rows(Gaussian(jnp.append(mean, 1), jnp.pad(cov, (0, 1))), states)
        return *series.scan(at, None, pairs)[1], jax.tree.map(lambda x: x[None], initial)

    terms = problem.series.each(fuse(expectations), pairs)
    if problem.series.ys.ndim == 3:
        terms = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), terms)
    new, nothing = {}, np.zeros(0, bool)
    for rows, (weights, noise) in zip(terms, [("A", "Q"), ("H", "R"), ("m0", "P0")], strict=True):
        held = fixed.get(weights, nothing), fixed[noise]
        new[weights], new[noise] = _regress(rows, params.get(weights, nothing), params[noise], held)
    return {name: new[name] for name in params}
