"""The E-step: expectations under the smoother, and the function Q(theta, theta_n) they make up."""

from collections.abc import Callable
from typing import Any, Literal

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._beliefs import Dense, Signal
from sigmajax._engines.engine import Engine
from sigmajax._engines.results import Pairs, minus_infinity_if_failed
from sigmajax._linalg import Factored, Gaussian, expected_log_density, wrap
from sigmajax._model.checks import warn
from sigmajax._model.state_space import Function, Model
from sigmajax._options import check_option
from sigmajax._problem.arguments import cast, with_fields
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import Row, System
from sigmajax._xla import compiled, fuse, known, to_host, with_own_settings
from sigmajax.estimation.gradients._singular import singular, warn_of_singular
from sigmajax.inference.failures._causes import explain_failure
from sigmajax.rules._base import Rule
from sigmajax.rules._integrand import FEW, Integrand

Pairwise = Literal["conditional", "joint"]


def check_pairwise(pairwise: Any) -> None:
    """Refuse an unknown mode."""
    check_option("pairwise", pairwise, ("conditional", "joint"))


def _pairs(engine: Engine, system: System, series: Series) -> tuple[Pairs, Array]:
    return engine.smooth(system, series)[:2]


def posterior(problem: Problem, params: Any) -> tuple[Pairs, Array]:
    """The smoothed pairs of every series, and the total log-likelihood."""
    problem.model.require_em_bound()
    pairs, value = problem.each(_pairs, params)
    return pairs, value.sum()


def _expect(rule: Rule, g: Callable[[Array], Array], x: Gaussian, many: bool = False) -> Signal:
    given, rule = (Integrand(lambda x, _: g(x), interior=True), Dense.of(x)), rule._expectations()
    return (many and rule._signal(*given)) or Signal.of(rule._moments(*given))


def _and_basis(residual: Array, basis: Function | None, x: Array, u: Any) -> Array:
    if basis is None:
        return residual
    return jnp.append(residual, jnp.asarray(basis(x, u), x.dtype))


def transition_residual(
    rule: Rule, row: Row, pair: Pairs, pairwise: str, basis: Function | None = None
) -> Gaussian:
    """The moments of x_k - f(x_{k-1}), followed by those of `basis(x_{k-1})` if there is one."""
    earlier, later, n, f = pair.earlier, pair.later, len(pair.cross), row.transition.f

    def residual(x: Array, previous: Array) -> Array:
        return _and_basis(wrap(x - f(previous), f.angles), basis, previous, f.u)

    if pairwise == "joint":
        cov = jnp.block([[later.cov, pair.cross], [pair.cross.T, earlier.cov]])
        both = Gaussian(jnp.concatenate([later.mean, earlier.mean]), cov)
        return _expect(rule, lambda x: residual(x[:n], x[n:]), both).plain()

    # Given x_{k-1}, x_k is linear in it plus independent noise, so n dimensions are enough.
    L, W = Factored.of(earlier.cov)
    B, unit = pair.cross @ W.T, Gaussian(jnp.zeros_like(earlier.mean), jnp.eye(n, dtype=L.dtype))
    moved = _expect(rule, lambda z: residual(later.mean + B @ z, earlier.mean + L @ z), unit)
    mean, cov = moved.plain()
    return Gaussian(mean, cov + jnp.pad(later.cov - B @ B.T, (0, len(mean) - n)))


def measurement_residual(
    rule: Rule, row: Row, pair: Pairs, basis: Function | None = None
) -> Signal:
    """y_k - h(x_k), zero where y is missing, followed by `basis(x_k)`."""
    h, R, residual = row.measurement.h, row.measurement.R, row.measurement.residual
    many = R.as_diagonal and R.size > FEW
    return _expect(rule, lambda x: _and_basis(residual(h(x)), basis, x, h.u), pair.later, many)


def initial_residual(system: System, pairs: Pairs) -> Gaussian:
    """The moments of x_0 - m0."""
    mean = wrap(pairs.earlier.mean[0] - system.prior.mean, system.angles)
    return Gaussian(mean, pairs.earlier.cov[0])


def bound(problem: Problem, params: Any, pairs: Pairs, pairwise: str) -> Array:
    """Q(params, theta_n), for the `pairs` that were smoothed at theta_n."""
    system, rule = problem.system(params), problem.rule
    proper = jnp.asarray(~system.is_diffuse)  # A flat prior adds nothing up to the first row.

    def add(total: Array, datum: Datum, pair: Pairs) -> tuple[Array, None]:
        row = system.row(datum)
        moved = transition_residual(rule, row, pair, pairwise)
        # Noise that depends on the state is what the filter took it to be.
        Q = row.transition.Q.mean(rule, Dense.of(pair.filtered))
        R = row.measurement.R.mean(rule, Dense.of(pair.predicted))
        total += jnp.where(datum.active, expected_log_density(moved, Q, proper | ~datum.first), 0)
        seen = measurement_residual(rule, row, pair)
        moments = Gaussian(seen.mean, seen.variances()) if R.ndim == 1 else seen.plain()
        return total + row.measurement.expected_log_density(moments, R), None

    def run(series: Series, pairs: Pairs) -> Array:
        initial = expected_log_density(initial_residual(system, pairs), system.prior.cov, proper)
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
        params: The parameters at which the density is taken.
        previous_params: The parameters at which the states are smoothed.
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
