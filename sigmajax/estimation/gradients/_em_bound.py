"""The E-step: expectations under the smoother, and the function Q(theta, theta_n) they make up."""

from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import Gaussian, diagonal, log_det, wrap
from sigmajax._model.checks import check_option, warn
from sigmajax._model.state_space import Function, Model
from sigmajax._problem.arguments import cast, with_fields
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._problem.series import Datum, Series
from sigmajax._problem.system import Row, System
from sigmajax._xla import compiled, fuse, known, to_host, with_own_settings
from sigmajax.estimation.gradients._singular import singular, warn_of_singular
from sigmajax.inference.filtering._conditioning import Factored, observed_block
from sigmajax.inference.filtering._failure import explain_failure
from sigmajax.inference.filtering._forward import minus_infinity_if_failed
from sigmajax.inference.smoothing._backward import Pairs, smooth_series
from sigmajax.inference.smoothing._iterating import with_linearization
from sigmajax.noise._density import Density
from sigmajax.rules._base import Rule
from sigmajax.rules._integrand import Integrand

Pairwise = Literal["conditional", "joint"]


def check_pairwise(pairwise: Any) -> None:
    """Refuse an unknown mode."""
    check_option("pairwise", pairwise, ("conditional", "joint"))


def posterior(problem: Problem, params: Any) -> tuple[Pairs, Array]:
    """The smoothed pairs of every series, and the total log-likelihood."""
    problem.model.require_em_bound()
    system = problem.system(params)

    def run(series: Series) -> tuple[Pairs, Array]:
        return smooth_series(
            system, problem.rule, with_linearization(system, problem.rule, series)
        )[:2]

    pairs, value = problem.series.each(fuse(run))
    return pairs, value.sum()


def _expect(rule: Rule, g: Callable[[Array], Array], x: Gaussian) -> Gaussian:
    return Gaussian(*rule._expectations()._moments(Integrand(g, interior=True), x)[:2])


def _and_basis(residual: Array, basis: Function | None, x: Array, u: Any) -> Array:
    if basis is None:
        return residual
    return jnp.append(residual, jnp.asarray(basis(x, u), x.dtype))


def transition_residual(
    rule: Rule, row: Row, pair: Pairs, pairwise: str, basis: Function | None = None
) -> Gaussian:
    """The moments of x_k - f(x_{k-1}), followed by those of `basis(x_{k-1})` if there is one."""
    earlier, later, n = pair.earlier, pair.later, len(pair.cross)

    def residual(x: Array, previous: Array) -> Array:
        return _and_basis(wrap(x - row.f(previous), row.f.angles), basis, previous, row.inputs[0])

    if pairwise == "joint":
        cov = jnp.block([[later.cov, pair.cross], [pair.cross.T, earlier.cov]])
        both = Gaussian(jnp.concatenate([later.mean, earlier.mean]), cov)
        return _expect(rule, lambda x: residual(x[:n], x[n:]), both)

    # Given x_{k-1}, x_k is linear in it plus independent noise, so n dimensions are enough.
    L, W = Factored.of(earlier.cov)
    B, unit = pair.cross @ W.T, Gaussian(jnp.zeros_like(earlier.mean), jnp.eye(n, dtype=L.dtype))
    mean, cov = _expect(rule, lambda z: residual(later.mean + B @ z, earlier.mean + L @ z), unit)
    return Gaussian(mean, cov + jnp.pad(later.cov - B @ B.T, (0, len(mean) - n)))


def measurement_residual(
    rule: Rule, row: Row, pair: Pairs, basis: Function | None = None
) -> Gaussian:
    """The moments of y_k - h(x_k), zero where y is missing, followed by those of `basis(x_k)`."""

    def residual(x: Array) -> Array:
        v = jnp.where(row.observed, wrap(row.y - row.h(x), row.h.angles), 0)
        return _and_basis(v, basis, x, row.inputs[1])

    return _expect(rule, residual, pair.later)


def initial_residual(system: System, pairs: Pairs) -> Gaussian:
    """The moments of x_0 - m0."""
    mean = wrap(pairs.earlier.mean[0] - system.prior.mean, system.state_angles)
    return Gaussian(mean, pairs.earlier.cov[0])


def _expected_log_density(residual: Gaussian, noise: Array, counted: Array) -> Array:
    """E log N(residual | 0, noise), over the `counted` entries and the directions with variance."""
    S = Factored.of_noise(observed_block(noise, counted))
    W = jnp.where(counted, S.W, 0)
    squares = ((W @ residual.mean) ** 2).sum() + (W @ residual.cov * W).sum()
    constant = counted.sum().astype(W.dtype) * float(np.log(2 * np.pi))
    return -(constant + log_det(S.L) + squares) / 2


def _expected_log_densities(rule: Rule, row: Row, pair: Pairs, R: Array) -> Array:
    """E log p(y | signal) for entries that are not Gaussian, by Gauss-Hermite in each signal."""
    assert row.densities is not None
    nodes, weights = (x.astype(R.dtype) for x in np.polynomial.hermite_e.hermegauss(32))
    v = measurement_residual(rule, row, pair)

    def expected(model: Density, y: Array, mu: Array, S: Array) -> Array:
        sd = jnp.where(S > 0, jnp.sqrt(jnp.where(S > 0, S, 1)), 0)
        return jax.vmap(partial(model.log_density, y))(mu + sd * nodes) @ (weights / weights.sum())

    signal = row.y - v.mean, diagonal(v.cov)
    return (
        row.densities.with_variances(R).where_observed(expected, row.y, row.observed, *signal).sum()
    )


def bound(problem: Problem, params: Any, pairs: Pairs, pairwise: str) -> Array:
    """Q(params, theta_n), for the `pairs` that were smoothed at theta_n."""
    system, rule = problem.system(params), problem.rule
    proper = jnp.asarray(~system.is_diffuse)  # A flat prior adds nothing up to the first row.

    def add(total: Array, datum: Datum, pair: Pairs) -> tuple[Array, None]:
        row = system.row(datum)
        moved = transition_residual(rule, row, pair, pairwise)
        # Noise that depends on the state is what the filter took it to be.
        Q, R = row.Q.mean(rule, pair.filtered), row.R.mean(rule, pair.predicted)
        states = proper | ~datum.first if problem.model.diffuse else proper
        total += jnp.where(row.active, _expected_log_density(moved, Q, states), 0)
        if row.densities is not None:
            return total + _expected_log_densities(rule, row, pair, R), None
        seen = measurement_residual(rule, row, pair)
        return total + _expected_log_density(seen, R, row.observed), None

    def run(series: Series, pairs: Pairs) -> Array:
        initial = _expected_log_density(initial_residual(system, pairs), system.prior.cov, proper)
        return series.scan(add, initial, pairs)[0]

    return problem.series.total(fuse(run, scalar=True), pairs)


@compiled
def _em_bound(problem: Problem, params: Any, previous: Any, *, pairwise: str) -> tuple[Array, ...]:
    pairs, log_likelihood = posterior(problem, previous)
    flags = singular(problem, params)
    value = jnp.where(flags.any(), -jnp.inf, bound(problem, params, pairs, pairwise))
    return minus_infinity_if_failed(value), flags, log_likelihood


@with_own_settings
def em_bound(
    model: Model,
    params: Any,
    previous_params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    pairwise: Pairwise = "conditional",
) -> Array:
    """EM's Q(params, previous_params): the expectation of log p(states, ys | params).

    Q, R and P0 must be invertible.

    Args:
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Those at which the density is taken.
        previous_params: Those at which the states are smoothed.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: One of `sj.rules`.
        pairwise: How the expectation over two neighbouring states is taken. "joint" places sigma
            points for both at once, as the paper does. "conditional" needs points for only one.

    Returns:
        A scalar. It lacks the entropy term, so the lower bound on the log-likelihood is
        `log_likelihood(previous) + Q(params, previous) - Q(previous, previous)`.

    >>> old, new, ys = {"q": 1e3, "r": 1e4}, {"q": 1e3, "r": 1.4e4}, sj.datasets.nile().ys
    >>> bound = lambda params: sj.em_bound(sj.models.local_level, params, old, ys)
    >>> print(bound(new) > bound(old))
    True
    """
    check_pairwise(pairwise)
    problem, params = build_problem(model, with_fields(params), ys, inputs, rule)
    previous = jax.tree.map(
        lambda x: cast(x, problem.series.ys.dtype),
        build_problem(model, with_fields(previous_params), ys, inputs, rule)[1],
    )
    value, flags, log_likelihood = _em_bound(problem, params, previous, pairwise=pairwise)
    reported = warn_of_singular("em_bound", flags, "it is -inf") or explain_failure(
        problem, previous, log_likelihood
    )
    if not reported and known(to_host(value) == -np.inf):
        warn(
            "em_bound is -inf: at params, Q, R or P0 is not a covariance, or f or h is not finite."
        )
    return value
