"""The particle filter's likelihood, which makes no Gaussian approximation."""

from typing import Any, Literal

import jax
import jax.numpy as jnp
from jax import Array

from sigmajax._linalg import Gaussian, cholesky, wrap
from sigmajax._model.checks import check_count, check_option
from sigmajax._model.state_space import Model
from sigmajax._problem.covariance import Covariance
from sigmajax._problem.problem import DEFAULT_RULE, Problem, pose
from sigmajax._problem.series import Datum
from sigmajax._problem.system import Row
from sigmajax._xla import choose, compiled, known, to_host
from sigmajax.inference._conditioning import Factored, observed_block
from sigmajax.inference._failure import explain, minus_infinity_if_failed, warn
from sigmajax.inference._filter import total_log_likelihood
from sigmajax.inference._steps import update
from sigmajax.rules._base import Integrand, Rule


def _propose(rule: Rule, row: Row, mean: Array, root: Array, z: Array) -> tuple[Array, Array]:
    """Draw the noise e in x = mean + root e given y. Returns e and log p(e) / q(e).

    Working with e rather than x needs no inverse of Q. Where the update fails, e is drawn blind,
    which leaves the estimate unbiased.
    """
    h = Integrand(lambda e: row.h(mean + root @ e), row.h.angles, interior=True)
    R = Covariance(row.R.at(mean), row.R.size)
    unit = Gaussian(jnp.zeros_like(z), jnp.eye(len(z), dtype=z.dtype))
    m, P = update(rule, row._replace(f=Integrand(lambda e: e), h=h, R=R), unit).state
    q = Factored.of(P)
    e = m + q.L @ z
    log_ratio = Factored(unit.cov, unit.cov).log_density(e, 0) - q.log_density(e - m, 0)
    usable = jnp.isfinite(log_ratio)
    return jnp.where(usable, e, z), jnp.where(usable, log_ratio, 0)


def _log_density(row: Row, x: Array) -> tuple[Array, Array]:
    """log p(y | x), and whether R lacks the inverse that this needs."""
    signal, R = row.h(x), row.R.at(x)
    v = jnp.where(row.observed, wrap(row.y - signal, row.h.angles), 0)
    if row.densities is None:
        factored = Factored.of(observed_block(R, row.observed))
        return factored.log_density(v, row.observed.sum()), factored.singular()
    signal = row.y - v if row.h.angles else signal
    densities = row.densities.with_variances(R)
    terms = densities.where_observed(
        lambda m, y, s: m.log_density(y, s), row.y, row.observed, signal
    )
    return terms.sum(), jnp.bool(False)


def _resample(key: Array, log_weights: Array) -> Array:
    """Systematic resampling: one random offset for a regular grid over the weights."""
    count = len(log_weights)
    edges = jnp.cumsum(jax.nn.softmax(log_weights))
    grid = (
        jnp.arange(count, dtype=edges.dtype) + jax.random.uniform(key, dtype=edges.dtype)
    ) / count
    return jnp.minimum(jnp.searchsorted(edges, grid * edges[-1], side="right"), count - 1)


@compiled
def _estimate(
    key: Array, problem: Problem, params: Any, *, particles: int, proposal: str
) -> tuple[Array, Array]:
    system = problem.system(params)
    m0, P0 = system.prior

    def normal(key: Array) -> Array:
        return jax.random.normal(key, (particles, len(m0)), m0.dtype)

    def step(carry: Any, datum: Datum) -> tuple[Any, None]:
        key, xs, total, singular = carry
        key, noise_key, resampling_key = jax.random.split(key, 3)
        row = system.row(datum)

        def move(x: Array, e: Array) -> tuple[tuple[Array, Array], Array]:
            mean, root, log_ratio = row.f(x), cholesky(row.Q.at(x)), jnp.zeros((), x.dtype)
            if proposal == "gaussian":
                e, log_ratio = _propose(problem.rule, row, mean, root, e)
            x = wrap(mean + root @ e, system.state_angles)
            log_density, singular = _log_density(row, x)
            return (x, log_ratio + log_density), singular

        moved, exact = jax.vmap(move)(xs, normal(noise_key))
        xs, log_weights = choose(row.active, moved, (xs, jnp.zeros_like(moved[1])))
        total += jax.nn.logsumexp(log_weights) - jnp.log(jnp.asarray(particles, total.dtype))
        return (
            key,
            xs[_resample(resampling_key, log_weights)],
            total,
            singular | exact.any(),
        ), None

    key, initial_key = jax.random.split(key)
    start = key, m0 + normal(initial_key) @ cholesky(P0).T, jnp.zeros((), m0.dtype), jnp.bool(False)
    (_, _, total, singular), _ = problem.series.scan(step, start)
    return minus_infinity_if_failed(total), singular


def particle_log_likelihood(
    key: Array,
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    particles: int = 1000,
    proposal: Literal["bootstrap", "gaussian"] = "bootstrap",
) -> Array:
    """A Monte Carlo log-likelihood whose exponential is unbiased, to check `log_likelihood` by.

    The "bootstrap" proposal moves particles by the model alone. The "gaussian" one also looks at
    the measurement, through `rule`, and is the optimal proposal when h is linear. R must be
    invertible. The other arguments are those of `filter`, and the result is a scalar.

    >>> walk = sj.StateSpace(f=lambda x, u: x, h=lambda x, u: x, Q=1.0, R=1.0, m0=0.0, P0=0.0)
    >>> key = jax.random.key(0)
    >>> value = sj.particle_log_likelihood(key, walk, None, [0.0], proposal="gaussian")
    >>> print(f"{value:.4f}")
    -1.2655
    """
    check_option("proposal", proposal, ("bootstrap", "gaussian"))
    problem, params = pose(model, params, ys, inputs, rule)
    particles = check_count("particles", particles)
    value, singular = _estimate(key, problem, params, particles=particles, proposal=proposal)
    if known(singular):
        warn("the particle filter needs the inverse of R, which is singular, so it gives -inf.")
    elif known(to_host(value) == -jnp.inf) and not explain(
        problem, params, total_log_likelihood(problem, params)
    ):
        warn("f or h returned NaN or inf for a particle, so the particle filter gives -inf.")
    return value
