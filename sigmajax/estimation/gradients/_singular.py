"""When EM and Fisher's identity lack the inverse of P0, Q or R. Each test gives three flags."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._linalg import HALF_THE_DIGITS, Factored, diagonal, observed_block, precision
from sigmajax._model.checks import warn
from sigmajax._problem.problem import Problem
from sigmajax._system.series import Datum
from sigmajax._system.system import System
from sigmajax._xla import fuse, known, to_host

_Term = Callable[[System, Array], tuple[Array, Array]]
"""The mean, given a state, and the covariance of one factor of p(states, ys)."""


def _arbitrary(x: Array) -> Array:
    return (jnp.abs(x) + 1) * np.random.default_rng(x.size).uniform(0.05, 0.1, x.shape).astype(
        x.dtype
    )


def _anywhere(problem: Problem, test: Callable[[_Term], Array]) -> Array:
    problem.model.require_em_bound()

    def step(found: Array, datum: Datum) -> tuple[Array, None]:
        def transition(system: System, x: Array) -> tuple[Array, Array]:
            own = system.transition.at(datum.u)
            return own.f(x), own.Q.at(x)

        def measurement(system: System, x: Array) -> tuple[Array, Array]:
            own = system.measurement.in_row(datum)
            return own.h(x), own.gaussian_block(x)

        return found | datum.active & jnp.stack([False, test(transition), test(measurement)]), None

    def initial(system: System, x: Array) -> tuple[Array, Array]:
        return system.prior.mean, observed_block(system.prior.cov, jnp.asarray(~system.is_diffuse))

    start = jnp.stack([test(initial), False, False])
    return problem.series.total(fuse(lambda series: series.scan(step, start)[0])) > 0


def singular(problem: Problem, params: Any) -> Array:
    """Which covariances are singular in some row."""
    problem, params = lax.stop_gradient((problem, params))
    system = problem.system(params)
    x = _arbitrary(system.prior.mean) + system.prior.mean

    def test(term: _Term) -> Array:
        noise = term(system, x)[1]
        return (noise == 0).any() if noise.ndim == 1 else Factored.of_noise(noise).singular()

    return _anywhere(problem, test)


def blocked(problem: Problem, to_params: Callable[[Array], Any], z: Array) -> Array:
    """Which covariances are singular in a direction that z acts on.

    A direction without noise does no harm while the model stays put in it. One arbitrary change of
    z, at one arbitrary state, shows whether it does.
    """
    params, dparams = jax.jvp(to_params, (z,), (_arbitrary(z),))
    m0 = problem.system(params).prior.mean
    x = m0 + _arbitrary(m0)

    def leaks(term: _Term) -> Array:
        (_, noise), changes = jax.jvp(lambda p: term(problem.system(p), x), (params,), (dparams,))
        if noise.ndim == 1:
            return jnp.any((noise == 0) & (jnp.stack(changes) != 0))
        S, change = Factored.of_noise(noise), jnp.column_stack(changes)
        null = jnp.where(
            diagonal(S.L)[:, None] == 0, jnp.eye(len(noise), dtype=z.dtype) - S.L @ S.W, 0
        )
        allowed = precision(z.dtype, HALF_THE_DIGITS) * jnp.abs(null) @ jnp.abs(change)
        return jnp.any(jnp.abs(null @ change) > allowed)

    return _anywhere(problem, leaks)


def warn_of_singular(method: str, flags: Array, consequence: str) -> bool:
    """Outside `jit`, name the singular covariances. Says whether it did."""
    flags = to_host(flags)
    if not known(flags.any()):
        return False
    names = " and ".join(name for name, flag in zip(("P0", "Q", "R"), flags, strict=True) if flag)
    warn(f"{method} needs the inverse of {names}, which is singular here, so {consequence}.")
    return True
