"""The particle filter's likelihood, which makes no Gaussian approximation."""

from dataclasses import replace
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Dense
from sigmajax._engines.results import minus_infinity_if_failed
from sigmajax._linalg import Factored, with_value, wrap
from sigmajax._model.checks import warn
from sigmajax._model.state_space import Model
from sigmajax._options import check_count, check_option, check_size
from sigmajax._problem.problem import DEFAULT_RULE, Problem, build_problem
from sigmajax._system.measurement import Measurement
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import Row, System
from sigmajax._system.transitions import Move
from sigmajax._xla import branch, choose, compiled, fuse, known, to_host, with_own_settings
from sigmajax.inference._runs import total_log_likelihood
from sigmajax.inference.failures._causes import explain_failure
from sigmajax.inference.particles._guide import Guide, Lookahead, guides
from sigmajax.rules._base import Rule
from sigmajax.rules._integrand import Integrand


def _propose(rule: Rule, measurement: Measurement, move: Move, z: Array) -> tuple[Array, Array]:
    """Draw the noise e of a move, given y. Returns e and log p(e) / q(e).

    Working with e rather than x needs no inverse of Q. Where the update fails, e is drawn blind,
    which leaves the estimate unbiased.
    """
    h = Integrand(lambda e, _: measurement.h(move.end(e)), measurement.h.angles, interior=True)
    R = replace(measurement.R.constant(cov := measurement.R.at(move.mean)), matrix=cov)
    unit = Dense(jnp.zeros_like(z), jnp.eye(len(z), dtype=z.dtype))
    m, P = replace(measurement, h=h, R=R, state_angles=()).update(rule, unit).state.plain()
    q = Factored.of(P)
    e = m + q.L @ z
    log_ratio = Factored(unit.cov, unit.cov).log_density(e, 0) - q.log_density(e - m, 0)
    usable = jnp.isfinite(log_ratio)
    return jnp.where(usable, e, z), jnp.where(usable, log_ratio, 0)


def _resample(key: Array, log_weights: Array) -> Array:
    """Systematic resampling: one random offset for a regular grid over the weights."""
    count = len(log_weights)
    edges = jnp.cumsum(jax.nn.softmax(log_weights))
    offset = jax.random.uniform(key, dtype=edges.dtype)
    # For each particle, how many points of the grid lie below its upper edge.
    passed = jnp.ceil(edges / edges[-1] * count - offset).astype(np.int32)
    steps = jnp.zeros(count, np.int32).at[passed].add(1, mode="drop")
    return jnp.minimum(jnp.cumsum(steps, dtype=np.int32), count - 1)


def _evened(log_weights: Array) -> Array:
    """Equal weights, which keep the derivatives of those by which the particles were chosen.

    Without that the gradient is biased however many particles there are: see Scibior and Wood,
    "Differentiable particle filtering without modifying the forward pass", arXiv:2106.10314.
    """
    even = jnp.full_like(log_weights, -np.log(len(log_weights)))
    return with_value(jnp.where(jnp.isfinite(log_weights), log_weights, 0), even)


class Estimate(NamedTuple):
    """What one run of the particle filter over one series gives."""

    terms: Array
    """(T,). Under the guided proposal only their sum has a meaning."""
    effective: Array
    """The least effective number of particles."""
    singular: Array


def _run(
    system: System,
    rule: Rule,
    series: Series,
    key: Array,
    psi: Guide | None,
    particles: int,
    proposal: str,
    in_lanes: bool = False,
) -> Estimate:
    """With `in_lanes`, the particles' moves are compiled for vector lanes, which takes longer."""
    (m0, P0), angles = system.prior, system.angles
    even = jnp.full(particles, -np.log(particles), m0.dtype)

    def normal(key: Array, size: int) -> Array:
        return jax.random.normal(key, (particles, size), m0.dtype)

    def place(move: Move, z: Array, towards: Any, row: Row | None) -> tuple[Array, Array]:
        """A particle, and the log of its prior density over that of the proposal."""
        e, log_ratio = z, jnp.zeros((), z.dtype)
        if towards is not None:
            e, log_ratio = towards.draw(move.mean, move.root, z, angles)
        elif proposal == "gaussian" and row is not None:
            e, log_ratio = _propose(rule, row.measurement, move, z)
        return wrap(move.end(e), angles), log_ratio

    def looking(ahead: Lookahead | None, xs: Array) -> Array:
        return jnp.zeros_like(even) if ahead is None else jax.vmap(ahead.log, (0, None))(xs, angles)

    def step(carry: Any, datum: Datum, towards: Any, ahead: Any) -> tuple[Any, Any]:
        key, xs, log_weights, least, singular = carry
        key, noise_key, resampling_key = jax.random.split(key, 3)
        row = system.row(datum)

        def move(x: Array, z: Array) -> tuple[Array, Array, Array]:
            x, log_ratio = place(row.transition.move(x), z, towards, row)
            log_density, singular = row.measurement.log_density(x)
            return x, log_ratio + log_density, singular

        zs = normal(noise_key, row.transition.Q.size)
        moved, gains, exact = jax.vmap(fuse(move) if in_lanes else move)(xs, zs)
        xs, gains = choose(datum.active, (moved, gains), (xs, jnp.zeros_like(gains)))
        foresight = looking(ahead, xs)
        log_weights += gains + foresight
        term = jax.nn.logsumexp(log_weights)
        effective = 1 / jnp.exp(2 * (log_weights - term)).sum()

        # Guided weights stay nearly even, and a state that is constant gains nothing by resampling.
        resamples = psi is None or effective < particles / 2
        resample = partial(_resample, resampling_key, lax.stop_gradient(log_weights))
        chosen = branch(resamples, resample, lambda: jnp.arange(particles, dtype=np.int32))
        log_weights = (log_weights - term)[chosen]
        log_weights = jnp.where(resamples, _evened(log_weights), log_weights) - foresight[chosen]
        least, singular = jnp.fmin(least, effective), singular | exact.any()
        return (key, xs[chosen], log_weights, least, singular), term

    key, initial_key = jax.random.split(key)
    with_own, ahead, initial = psi or (None, None, None)
    first = partial(place, Move.gaussian(m0, P0), towards=initial, row=None)
    xs, log_ratios = jax.vmap(first)(normal(initial_key, len(m0)))
    start = key, xs, even + log_ratios, jnp.asarray(particles, m0.dtype), jnp.bool(False)
    (*_, least, singular), terms = series.scan(step, start, with_own, ahead)
    return Estimate(terms, least, singular)


def estimates(
    keys: Array, problem: Problem, params: Any, psi: Guide | None, **options: Any
) -> Estimate:
    """A `_run` for each key, on each series. The results lead with the keys, and then any B."""
    pool, run = problem.series, partial(_run, problem.system(params), problem.rule, **options)
    return lax.map(lambda key: pool.each(run, pool.keys(key), psi), keys)


@compiled
def _estimate(
    key: Array, problem: Problem, params: Any, *, particles: int, proposal: str
) -> tuple[Array, Array]:
    psi = guides(problem, params) if proposal == "guided" else None
    terms, _, singular = estimates(
        key[None], problem, params, psi, particles=particles, proposal=proposal
    )
    return minus_infinity_if_failed(terms.sum()), singular.any()


@with_own_settings
def particle_log_likelihood(
    key: Array,
    model: Model,
    params: Any,
    ys: Any,
    *,
    inputs: Any = None,
    rule: Rule = DEFAULT_RULE,
    particles: int = 1000,
    proposal: Literal["bootstrap", "gaussian", "guided"] = "bootstrap",
) -> Array:
    """A Monte Carlo log-likelihood whose exponential is unbiased, to check `log_likelihood` by.

    R must be invertible.

    Args:
        key: A random key.
        model: A function from `params` to a `StateSpace`, or a `StateSpace` with `params=None`.
        params: Any pytree.
        ys: The measurements, as in `log_likelihood`, with NaN for those that are missing.
        inputs: A row for each row of `ys`, as in `log_likelihood`.
        rule: The one that the "gaussian" and "guided" proposals use.
        particles: How many.
        proposal: "bootstrap" moves the particles by the model alone. "gaussian" also looks at the
            row's measurement, and is optimal when h is linear. "guided" looks at all the data, and
            is exact on a linear Gaussian model.

    Returns:
        A scalar. Its `jax.grad` tends to the exact gradient as the particles grow in number.

    >>> walk = sj.StateSpace(f=lambda x, u: x, h=lambda x, u: x, Q=1.0, R=1.0, m0=0.0, P0=0.0)
    >>> key = jax.random.key(0)
    >>> value = sj.particle_log_likelihood(key, walk, None, [0.0], proposal="gaussian")
    >>> print(f"{value:.4f}")
    -1.2655
    """
    check_option("proposal", proposal, ("bootstrap", "gaussian", "guided"))
    problem, params = build_problem(model, params, ys, inputs, rule)
    exact = "The model is linear and Gaussian, so log_likelihood is exact."
    problem.model.require_proper_start("particle_log_likelihood", exact)
    particles = check_count("particles", particles)
    one_particle = 2 * problem.model.n + problem.model.d + 2  # It moves, and has two weights.
    check_size("particles", particles, problem.count_of_series() * one_particle)
    value, singular = _estimate(key, problem, params, particles=particles, proposal=proposal)
    if known(singular):
        warn("the particle filter needs the inverse of R, which is singular, so it gives -inf.")
    elif known(to_host(value) == -jnp.inf) and not explain_failure(
        problem, params, total_log_likelihood(problem, params)
    ):
        warn("f or h returned NaN or inf for a particle, so the particle filter gives -inf.")
    return value
