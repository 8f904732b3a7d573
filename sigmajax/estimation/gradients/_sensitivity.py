"""The sensitivity equations: the filter differentiated by hand. `docs/gradients.md` derives them.

A name that starts with d is a derivative along one direction in the parameters. Autodiff supplies
the derivatives of the user's f, h, Q, R, m0 and P0 and, for a measurement that is not Gaussian, of
its one-dimensional integral.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from sigmajax._beliefs import Dense, Noise, joint_of
from sigmajax._engines.diffuse import Diffuse
from sigmajax._engines.plain import Plain
from sigmajax._engines.results import minus_infinity_if_failed
from sigmajax._engines.start import integrate_start
from sigmajax._linalg import Gaussian, cholesky, diagonal, whitener
from sigmajax._problem.problem import Problem
from sigmajax._system.covariance import Averaged, Covariance, OfState
from sigmajax._system.densities import Densities
from sigmajax._system.entries import EntryUpdate, Priors, tilt_entry
from sigmajax._system.entrywise import EntryWise
from sigmajax._system.kalman import GaussianMeasurement, KalmanUpdate
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import Row, Step, System
from sigmajax._system.transitions import Additive, ThroughF
from sigmajax._xla import Traced, choose, fuse, when_any
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.noise._quadrature import Tilted
from sigmajax.rules._base import Rule
from sigmajax.rules._edge import flat_below, remainder_terms
from sigmajax.rules._integrand import Integrand
from sigmajax.rules._sigma import SigmaPointRule
from sigmajax.rules._taylor import Taylor

_Tangent = Callable[[Any, Any], Any]
"""Maps x and dx to G_x(x) dx + dg/dtheta(x), for g one of the user's f and h."""

_Autodiff = Callable[[Callable[[Any, Any], Any]], _Tangent]
"""Gives that tangent for a function of a transition or a measurement, and x."""


def _plus_transpose(A: Array) -> Array:
    return A + A.T


def _d_cholesky(L: Array, dP: Array, flat: Array) -> Array:
    """dL = L Phi(L^-1 dP L^-T), arranged so that it also holds for the rows of a singular L."""
    W = whitener(jnp.where(flat, 0, L))
    M = W @ dP @ W.T
    Phi = jnp.tril(M) - jnp.where(np.eye(len(M), dtype=bool), M, 0) / 2
    return jnp.tril(dP @ W.T - L @ Phi.T)


def _d_sigma_moments(
    rule: SigmaPointRule, g: Integrand, dg: _Tangent, x: Gaussian, dx: Gaussian
) -> tuple[Array, Array, Array]:
    (m, P), (dm, dP) = x, dx
    xi, wm, wc = rule._marginal(len(m), len(m), bool(g.angles), m.dtype)
    L = cholesky(P)
    has_edge = not g.interior and Traced.of(g, m)[0].transparent()
    flat = diagonal(L) <= (flat_below(g, m) if has_edge else 0)
    dL = _d_cholesky(L, dP, flat)
    X, dX = m[:, None] + L @ xi, dm[:, None] + dL @ xi
    Y, dY = jax.vmap(g, 1, 1)(X), jax.vmap(dg, 1, 1)(X, dX)

    dcov = dcross = jnp.zeros((), m.dtype)
    if has_edge:
        remainder = dP - _plus_transpose(dL @ L.T)
        terms = partial(remainder_terms, g, X, xi, wc, flat)
        shift, dcov, dcross = when_any(flat.any(), terms, remainder)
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


def _d_moments(rule: Rule, g: Integrand, *args: Any) -> tuple[Array, Array, Array]:
    """The derivatives of E[g], Cov[g] and Cov[x, g]. An affine g is its own tangent."""
    if g.affine or isinstance(rule, Taylor):
        return _d_taylor_moments(g, *args)
    assert isinstance(rule, SigmaPointRule)
    return _d_sigma_moments(rule, g, *args)


def _d_noise(rule: Rule, noise: Covariance, d: _Autodiff, x: Gaussian, dx: Gaussian) -> Array:
    """The derivative of E[Q(x)] or E[R(x)]. If it is averaged, that is a dmean like any other."""
    if not isinstance(noise, OfState):
        return d(lambda noise, x: noise.at(x))(x.mean, dx.mean)
    dflat = d(lambda noise, x: noise.flat(x))
    if isinstance(noise, Averaged):
        return noise.unflatten(_d_moments(rule, noise.flat, dflat, x, dx)[0], x.mean, check=False)
    return noise.unflatten(dflat(x.mean, dx.mean), x.mean, check=False)


def _of(d: _Autodiff, name: str) -> _Autodiff:
    """The derivatives for an attribute of the object that `d` serves."""
    return lambda function: d(lambda whole, x: function(getattr(whole, name), x))


def _d_additive(rule: Rule, own: Additive, d: _Autodiff, x: Gaussian, dx: Gaussian) -> Gaussian:
    """The derivatives of the prediction."""
    dm, dP, _ = _d_moments(rule, own.f, d(lambda own, x: own.f(x)), x, dx)
    return Gaussian(dm, dP + _d_noise(rule, own.Q, _of(d, "Q"), x, dx))


def _d_through_f(rule: Rule, own: ThroughF, d: _Autodiff, x: Gaussian, dx: Gaussian) -> Gaussian:
    """The derivatives of the prediction, with the noise as further states."""
    noises = own.Q.matrix, _d_noise(rule, own.Q, _of(d, "Q"), x, dx)
    both = (Dense.of(g).followed_by(Noise(Q)).plain() for g, Q in zip((x, dx), noises, strict=True))
    df = d(lambda own, x: own.function(x))
    return Gaussian(*_d_moments(rule, own.of_state_and_noise, df, *both)[:2])


def _d_kalman(
    update: KalmanUpdate, d: _Autodiff, dx: Gaussian, dy: Any, dR: Array
) -> tuple[Gaussian, Array, Array]:
    """The derivatives of the new state, of the row's log-likelihood and of its `features`."""
    (dm, dP), (dmu, dS, dC), v, W, K = dx, dy, update.v, update.S.W, update.K
    dv, dS = -dmu, dS + jnp.where(update.observed[:, None] & update.observed, dR, 0)

    dK = update.S.divide(dC - K @ dS)
    dm += dK @ v + K @ dv
    dP += _plus_transpose(K @ dS @ K.T / 2 - dC @ K.T)

    z, dz, dS = W @ v, W @ dv, W @ dS @ W.T
    return (
        Gaussian(dm, dP),
        (z @ dS @ z - jnp.trace(dS)) / 2 - z @ dz,
        jnp.append(dz, dS * 0.5**0.5),
    )


def _tilts(own: EntryWise, priors: Priors) -> Tilted:
    return Densities.of(own.models, priors.R).map(tilt_entry, *own.measured, *priors[:2])


def _d_entries(
    update: EntryUpdate, d: _Autodiff, dx: Gaussian, dy: Any, dR: Array
) -> tuple[Gaussian, Array, Array]:
    """As `_d_kalman`, for measurements that are not Gaussian."""
    joint, djoint, k = joint_of(update.prior, *update.h[:3]), joint_of(dx, *dy), len(update.mu)
    zero, one = jnp.zeros_like(update.mu), jnp.ones_like(update.mu)

    def dtilt(dmu: Array, dS: Array) -> Tilted:
        return d(_tilts)(update.priors, Priors(dmu, dS, diagonal(dR)))

    direct = dtilt(zero, zero)
    by_mu, by_S = (
        jax.tree.map(jnp.subtract, dtilt(*x), direct) for x in ((one, zero), (zero, one))
    )

    def absorb(carry: Any, entry: Any) -> tuple[Any, Any]:
        (cov, dmean, dcov), (j, tilted, *parts) = carry, entry
        C, dC = cov[j], dcov[j]
        dt = jax.tree.map(lambda own, a, b: own + a * dmean[j] + b * dC[j], *parts)
        new_dmean = dmean + dC * tilted.slope + C * dt.slope
        dcov += (
            _plus_transpose(jnp.outer(dC, C)) * tilted.curvature + jnp.outer(C, C) * dt.curvature
        )
        return (cov + jnp.outer(C, C) * tilted.curvature, new_dmean, dcov), (dmean[j], dt.log_mass)

    rows = jnp.arange(k), update.tilted, direct, by_mu, by_S
    (_, dmean, dcov), (dmu, dlog_mass) = lax.scan(absorb, (joint.cov, *djoint), rows)
    return Gaussian(dmean[k:], dcov[k:, k:]), dlog_mass.sum(), update.features_of(dmu, dlog_mass)


def _once(engine: Plain, recursion: Callable[..., Any], system: System, series: Series) -> Any:
    return recursion(engine, system, series)


def _over_start(
    engine: Diffuse, recursion: Callable[..., Any], system: System, series: Series
) -> Any:
    """The gradient given the start is quadratic in it, so 2q points give its posterior mean."""
    start, value = integrate_start(engine.regress(system, series))
    points = start.mean + len(start.mean) ** 0.5 * jnp.vstack([start.root.T, -start.root.T])
    model = engine.given_start(system, series)
    return (
        value,
        jax.vmap(lambda x: recursion(engine.inner, model(x), series)[1])(points).mean(0),
        None,
    )


_BY_HAND: dict[type, Callable[..., Any]] = {
    Additive: _d_additive,
    ThroughF: _d_through_f,
    GaussianMeasurement: _d_kalman,
    EntryWise: _d_entries,
    Plain: _once,
    Diffuse: _over_start,
}
"""The kinds whose equations are written here. Any other is refused."""


def has_sensitivity_equations(problem: Problem) -> bool:
    """Whether all parts of a problem are among those that are differentiated here."""
    parts = problem.engine, problem.model.outline.transition, problem.model.outline.measurement
    known_rule = isinstance(problem.rule, SigmaPointRule | Taylor)
    return known_rule and all(type(part) in _BY_HAND for part in parts)


def _d_step(
    rule: Rule, row: Row, d: _Autodiff, step: Step, dstate: Gaussian
) -> tuple[Gaussian, Array, Array]:
    """The derivatives of the prediction and the signal's moments, and then of the update."""
    (transition, own, datum), x, seen = row, step.update.prior.plain(), step.update.observed
    earlier = step.prediction.earlier.plain(), dstate
    dx = _BY_HAND[type(transition)](rule, transition, _of(d, "transition"), *earlier)
    dx, d = choose(datum.active, dx, dstate), _of(d, "measurement")

    dmu, dS, dC = _d_moments(rule, own.h, d(lambda own, x: own.h(x)), x, dx)
    dy = jnp.where(seen, dmu, 0), jnp.where(seen[:, None] & seen, dS, 0), jnp.where(seen, dC, 0)
    return _BY_HAND[type(own)](step.update, d, dx, dy, _d_noise(rule, own.R, _of(d, "R"), x, dx))


def sensitivity(problem: Problem, to_params: Callable[[Array], Any], z: Array) -> Point:
    """The log-likelihood at `to_params(z)`, with its gradient and expected information in z."""
    if not has_sensitivity_equations(problem):
        raise ValueError(
            f'The "sensitivity" equations do not cover the rule {problem.engine.as_rule()!r}, but '
            'only sigma points and rules.taylor(), and not under rules.iterated. Use "autodiff".'
        )
    params, directions = to_params(z), jax.jacfwd(to_params)(z)
    directions = jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), directions)

    def advance(system: System, carry: Any, datum: Datum) -> tuple[Any, None]:
        state, dstates, value, gradient, information = carry
        row = system.row(datum)
        step = system.step(problem.rule, row, state)

        def differentiate(dparams: Any, dstate: Gaussian) -> tuple[Gaussian, Array, Array]:
            def d(part: Callable[[Row, Any], Any]) -> _Tangent:
                def function(params: Any, x: Any) -> Array:
                    return part(problem.system(params).row(datum), x)

                return lambda x, dx: jax.jvp(function, (params, x), (dparams, dx))[1]

            return _d_step(problem.rule, row, d, step, dstate)

        dstates, slopes, features = jax.vmap(differentiate)(directions, dstates)
        gradient, information = gradient + slopes, information + features @ features.T
        value += step.update.log_likelihood
        return (step.update.state, dstates, value, gradient, information), None

    def dprior(dparams: Any) -> Gaussian:
        return jax.jvp(lambda params: problem.system(params).prior, (params,), (dparams,))[1]

    def recursion(engine: Plain, system: System, series: Series) -> tuple[Array, ...]:
        sums = (jnp.zeros(z.shape * rank, z.dtype) for rank in range(3))
        start = engine.form.of(system.prior), jax.vmap(dprior)(directions), *sums
        return series.scan(partial(advance, system), start)[0][2:]

    run = partial(_BY_HAND[type(problem.engine)], problem.engine, recursion, problem.system(params))
    value, gradient, information = problem.series.total(fuse(run))
    return Point(z, minus_infinity_if_failed(value), gradient, information)
