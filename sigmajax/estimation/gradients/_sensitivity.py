"""The sensitivity equations: the filter differentiated by hand. `docs/gradients.md` derives them.

A name that starts with d is a derivative along one direction in the parameters. Autodiff supplies
the derivatives of the user's f, h, Q, R, m0 and P0, and nothing else.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from sigmajax._linalg import Gaussian, cholesky, diagonal, whitener
from sigmajax._problem.covariance import Covariance
from sigmajax._problem.problem import Problem
from sigmajax._problem.series import Datum, Series
from sigmajax._problem.system import Row
from sigmajax._xla import Traced, choose, fuse, when_any
from sigmajax.estimation.optimizers._run import Point
from sigmajax.inference._failure import minus_infinity_if_failed
from sigmajax.inference._steps import Step, filter_step
from sigmajax.rules._base import Integrand, Rule
from sigmajax.rules._edge import remainder_terms
from sigmajax.rules._sigma import SigmaPointRule

_Tangent = Callable[[Array, Array], Array]
"""Maps x and dx to G_x(x) dx + dg/dtheta(x), for g one of the user's f and h."""


def _plus_transpose(A: Array) -> Array:
    return A + A.T


def _d_cholesky(L: Array, dP: Array) -> Array:
    """dL = L Phi(L^-1 dP L^-T), arranged so that it also holds for the rows of a singular L."""
    W = whitener(L)
    M = W @ dP @ W.T
    Phi = jnp.tril(M) - jnp.where(np.eye(len(M), dtype=bool), M, 0) / 2
    return jnp.tril(dP @ W.T - L @ Phi.T)


def _d_sigma_moments(
    rule: SigmaPointRule, g: Integrand, dg: _Tangent, x: Gaussian, dx: Gaussian
) -> tuple[Array, Array, Array]:
    (m, P), (dm, dP) = x, dx
    xi, wm, wc = rule._marginal(len(m), len(m), bool(g.angles), m.dtype)
    L = cholesky(P)
    dL = _d_cholesky(L, dP)
    X, dX = m[:, None] + L @ xi, dm[:, None] + dL @ xi
    Y, dY = jax.vmap(g, 1, 1)(X), jax.vmap(dg, 1, 1)(X, dX)

    dcov = dcross = jnp.zeros((), m.dtype)
    if not g.interior and Traced.of(g, m)[0].transparent():
        remainder = dP - _plus_transpose(dL @ L.T)
        terms = partial(remainder_terms, g, X, xi, wc, L)
        shift, dcov, dcross = when_any(jnp.any(diagonal(L) == 0), terms, remainder)
        dY += shift

    offsets = g.offsets(Y, L @ xi)
    dmean = dY @ wm
    E, dE = offsets - (offsets @ wm)[:, None], dY - dmean[:, None]
    dcov += _plus_transpose((dE * wc) @ E.T)
    dcross += (dL @ xi * wc) @ E.T + (L @ xi * wc) @ dE.T
    return dmean, dcov, dcross


def _d_taylor_moments(
    g: Integrand, dg: _Tangent, x: Gaussian, dx: Gaussian
) -> tuple[Array, Array, Array]:
    (m, P), (dm, dP) = x, dx
    J, dJ = jax.jacfwd(g)(m), jax.jacfwd(dg)(m, dm)
    return dg(m, dm), _plus_transpose(dJ @ P @ J.T + J @ dP @ J.T / 2), dP @ J.T + P @ dJ.T


def _d_moments(rule: Rule, *args: Any) -> tuple[Array, Array, Array]:
    """The derivatives of E[g], Cov[g] and Cov[x, g]."""
    return (
        _d_sigma_moments(rule, *args)
        if isinstance(rule, SigmaPointRule)
        else _d_taylor_moments(*args)
    )


def _d_noise(rule: Rule, noise: Covariance, d: _Tangent, x: Gaussian, dx: Gaussian) -> Array:
    """The derivative of E[Q(x)] or E[R(x)]. If it varies, that is a dmean like any other."""
    if noise.varies is None:
        return d(x.mean, dx.mean)
    return noise.unflatten(_d_moments(rule, noise.varies, d, x, dx)[0], x.mean, check=False)


def _d_step(
    rule: Rule, row: Row, drow: Any, state: Gaussian, dstate: Gaussian, step: Step
) -> tuple[Gaussian, Array, Array]:
    """The derivative of the new state, and dv and dS whitened by S."""
    df, dQ, dh, dR = drow
    v, W, K = step.v, step.S.W, step.K

    dm, dP, _ = _d_moments(rule, row.f, df, state, dstate)
    dP += _d_noise(rule, row.Q, dQ, state, dstate)
    dm, dP = choose(row.active, Gaussian(dm, dP), dstate)

    dmu, dS, dC = _d_moments(rule, row.h, dh, step.predicted, Gaussian(dm, dP))
    dS += _d_noise(rule, row.R, dR, step.predicted, Gaussian(dm, dP))
    dv = jnp.where(row.observed, -dmu, 0)
    dS = jnp.where(row.observed[:, None] & row.observed, dS, 0)
    dC = jnp.where(row.observed, dC, 0)

    dK = step.S.divide(dC - K @ dS)
    dm += dK @ v + K @ dv
    dP += _plus_transpose(K @ dS @ K.T / 2 - dC @ K.T)
    return Gaussian(dm, dP), W @ dv, W @ dS @ W.T


def _value_of(name: str, row: Row, x: Array) -> Array:
    part = getattr(row, name)
    if isinstance(part, Covariance):
        return part.value if part.varies is None else part.varies(x)
    return part(x)


def sensitivity(problem: Problem, to_params: Callable[[Array], Any], z: Array) -> Point:
    """The log-likelihood at `to_params(z)`, with its gradient and expected information in z."""
    params, directions = to_params(z), jax.jacfwd(to_params)(z)
    directions = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), directions)
    system = problem.system(params)

    def along(dparams: Any, datum: Datum) -> list[_Tangent]:
        def d(part: Callable[..., Array], x: Array, dx: Array) -> Array:
            def function(params: Any, x: Any) -> Array:
                return part(problem.system(params).row(datum), x)

            return jax.jvp(function, (params, x), (dparams, dx))[1]

        return [partial(d, partial(_value_of, name)) for name in "fQhR"]

    def advance(carry: Any, datum: Datum) -> tuple[Any, None]:
        state, dstates, value, gradient, information = carry
        row = system.row(datum)
        step = filter_step(problem.rule, row, state)

        def differentiate(dparams: Any, dstate: Gaussian) -> tuple[Gaussian, Array, Array]:
            return _d_step(problem.rule, row, along(dparams, datum), state, dstate, step)

        dstates, dv, dS = jax.vmap(differentiate)(directions, dstates)
        v = step.S.W @ step.v
        gradient += (dS @ v @ v - jnp.trace(dS, axis1=1, axis2=2)) / 2 - dv @ v
        information += dv @ dv.T + jnp.einsum("aij,bij->ab", dS, dS) / 2
        return (step.state, dstates, value + step.log_likelihood, gradient, information), None

    def dprior(dparams: Any) -> Gaussian:
        return jax.jvp(lambda params: problem.system(params).prior, (params,), (dparams,))[1]

    def run(series: Series) -> tuple[Array, ...]:
        sums = (jnp.zeros(z.shape * rank, z.dtype) for rank in range(3))
        return series.scan(advance, (system.prior, jax.vmap(dprior)(directions), *sums))[0][2:]

    value, gradient, information = problem.series.total(fuse(run))
    return Point(z, minus_infinity_if_failed(value), gradient, information)
