"""The exact diffuse start, by de Jong's method.

Given the diffuse states' values at the first row, here called the start, the model is an ordinary
one. Its means are affine in the start, and its covariances do not depend on it. So one pass of the
filter with its derivative gives every whitened innovation as z + Z start, and the flat prior makes
the start's posterior that of a least-squares problem.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import Gaussian, diagonal, flatness, log_det, whitener
from sigmajax._problem.series import Series
from sigmajax._problem.system import Row, System
from sigmajax._xla import as_constant, vary_together
from sigmajax.inference.filtering._conditioning import Factored
from sigmajax.inference.filtering._forward import (
    Keep,
    keep_nothing,
    minus_infinity_if_failed,
    sweep,
)
from sigmajax.inference.filtering._steps import Step, predict
from sigmajax.rules._base import Rule


class Start(NamedTuple):
    """The posterior of the q diffuse states at the first row."""

    mean: Array
    root: Array
    """Of its covariance, in the directions that the data determine."""
    log_mass: Array
    """What the squared innovations add to the log-likelihood, once the start is integrated out."""


class Regression(NamedTuple):
    """One pass of the filter from a start of zero."""

    design: Array
    """(T, d, q + 1), the columns of Z and then z."""
    log_norms: Array
    """(T,), each row's log density at an innovation of zero. It is NaN if the row failed."""
    kept: Any
    slopes: Any
    """The derivatives of `kept` in the start, along a last axis."""


def _spread(system: System, rule: Rule, series: Series) -> Array:
    """The first variance that the noise gives each state, or 0 if it reaches that state never."""

    def step(carry: tuple[Gaussian, Array], u: Any) -> tuple[Any, None]:
        state = predict(rule, *system.transition(u), carry[0]).predicted
        return (state, jnp.where(carry[1] > 0, carry[1], diagonal(state.cov))), None

    rows = min(len(series.ys), len(system.prior.mean) + 1)  # The first step may have no length.
    inputs, nothing = jax.tree.map(lambda x: x[:rows], series.inputs), 0 * system.prior.mean
    start = vary_together((series.ys, inputs, (system.prior, nothing)))[2]
    found = lax.scan(step, start, inputs, length=rows)[0][1]
    return jnp.where(jnp.isfinite(found), found, 0)


def given_start(system: System, rule: Rule, series: Series) -> Callable[[Array], System]:
    """The function from a start (q,) to the ordinary model.

    A flat prior stays flat when noise is added, so the start may be blurred by any. Some is needed
    where R = 0, to give the first rows a density and to keep the filter stable.
    """
    blur = as_constant(lambda: _spread(system, rule, series)) * system.is_diffuse
    places = np.eye(len(blur), dtype=blur.dtype)[:, system.is_diffuse]
    return lambda start: replace(system, start=Gaussian(places @ start, jnp.diag(blur)))


def regress_on_start(
    system: System,
    rule: Rule,
    series: Series,
    keep: Keep = keep_nothing,
    *,
    predict_tail: bool = False,
) -> Regression:
    """Filter one series, and `keep(row, step)`, which must be real and affine in the start."""
    model = given_start(system, rule, series)

    def kept(row: Row, step: Step) -> Any:
        log_norm = step.S.log_density(jnp.zeros_like(step.v), row.observed.sum())
        failed = ~jnp.isfinite(step.log_likelihood)
        return (step.S.W @ step.v, keep(row, step)), jnp.where(failed, jnp.nan, log_norm)

    def run(start: Array) -> Any:
        rows = sweep(model(start), rule, series, kept, predict_tail=predict_tail).kept
        return rows[0], rows

    zero = jnp.zeros(system.is_diffuse.sum(), series.ys.dtype)
    (Z, slopes), ((z, values), log_norms) = jax.jacfwd(run, has_aux=True)(zero)
    return Regression(jnp.concatenate([Z, z[..., None]], -1), log_norms, values, slopes)


def solve_for_start(U: Array, gram: Callable[[Array], Array]) -> Start:
    """The posterior, given the triangular factor U of the design X and `gram(M)` = M X' X M'.

    U has no derivative, and a row of zeros for each direction that is not determined. It gives
    coordinates in which the normal equations are the identity, and so lose no digits.
    """
    L, q = U[:-1, :-1].T, len(U) - 1
    W = whitener(L)
    guess = -U[:-1, -1] @ W
    G = gram(jnp.vstack([jnp.pad(W, ((0, 0), (0, 1))), jnp.append(guess, 1)]))
    normal = Factored.of(G[:q, :q])
    root, pull = (normal.W @ W).T, normal.W @ G[:q, q]
    log_mass = -(G[q, q] - pull @ pull + log_det(normal.L) + log_det(jnp.abs(L))) / 2
    return Start(guess - root @ pull, root, log_mass)


def integrate_start(regression: Regression) -> tuple[Start, Array]:
    """The posterior given all the data, and the log-likelihood: -inf if they leave it flat."""
    X = regression.design.reshape(-1, size := regression.design.shape[-1])
    values = lax.stop_gradient(jnp.pad(X, ((0, max(size - len(X), 0)), (0, 0))))
    U = jnp.linalg.qr(values, mode="r")
    determined = jnp.abs(diagonal(U)) > flatness(U.dtype) * jnp.linalg.norm(values, axis=0)
    start = solve_for_start(U * determined[:, None], lambda M: (X @ M.T).T @ (X @ M.T))
    total = jnp.where(determined[:-1].all(), regression.log_norms.sum() + start.log_mass, jnp.nan)
    return start, minus_infinity_if_failed(total)


def about_best_start(
    system: System, rule: Rule, series: Series
) -> tuple[Callable[[Array], System], Array, Array]:
    """The ordinary model given a z whose posterior is N(0, I). Also z = 0, and the likelihood."""
    start, total = integrate_start(regress_on_start(system, rule, series))
    model = given_start(system, rule, series)

    def at(z: Array) -> System:
        return model(jnp.nan_to_num(start.mean + start.root @ z))  # A failure shows at its own row.

    return at, jnp.zeros_like(start.mean), total


def features_at_start(system: System, rule: Rule, series: Series) -> tuple[Array, Array]:
    """The log-likelihood, and `Step.features` of each row at the best start.

    A row tells of the variances only as far as it is not spent on the start.
    """
    regression = regress_on_start(system, rule, series, lambda row, s: s.features(row.observed))
    start, total = integrate_start(regression)
    features = regression.kept + regression.slopes @ start.mean
    leverage = ((regression.design[..., :-1] @ start.root) ** 2).sum(2).mean(1, keepdims=True)
    share = jnp.sqrt(jnp.maximum(1 - lax.stop_gradient(leverage), 0))
    return total, jnp.where(np.arange(features.shape[1]) < system.d, features, share * features)
