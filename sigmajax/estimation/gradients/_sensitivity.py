"""The sensitivity equations: the filter differentiated by hand. `docs/gradients.md` derives them.

A name that starts with d is a derivative along one direction in the parameters. Autodiff supplies
the derivatives of the user's f, h, Q, R, m0 and P0 and, for a measurement that is not Gaussian, of
its one-dimensional integral.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.linalg import block_diag

from sigmajax._beliefs import Dense, Moments, Noise, Signal, joint_of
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
from sigmajax._system.independent import FactorUpdate, Independent, features_of
from sigmajax._system.kalman import GaussianMeasurement, KalmanUpdate
from sigmajax._system.measurement import Features, Measurement, Update
from sigmajax._system.series import Datum, Series
from sigmajax._system.system import Row, Step, System
from sigmajax._system.transitions import Additive, ThroughF
from sigmajax._xla import Traced, choose, fuse, when_any
from sigmajax.estimation.optimizers._loop import Point
from sigmajax.noise._quadrature import Tilted
from sigmajax.rules._base import Rule
from sigmajax.rules._edge import flat_below, remainder_factors, remainder_terms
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


class _Sums(NamedTuple):
    """The terms of a rule's sums: y's and x's deviations at the points, and their derivatives."""

    dmean: Array
    E: Array
    dE: Array
    D: Array
    dD: Array
    wc: np.ndarray
    edge: Any
    """If there is one: the leading arguments of `remainder_terms`, and that remainder."""


def _d_points(rule: Rule, g: Integrand, dg: _Tangent, x: Gaussian, dx: Gaussian) -> _Sums:
    assert isinstance(rule, SigmaPointRule)
    (m, P), (dm, dP) = x, dx
    xi, wm, wc = rule._marginal(len(m), len(m), bool(g.angles), m.dtype)
    L = cholesky(P)
    has_edge = not g.interior and Traced.of(g, m)[0].transparent()
    flat = diagonal(L) <= (flat_below(g, m) if has_edge else 0)
    dL = _d_cholesky(L, dP, flat)
    X, dX = m[:, None] + L @ xi, dm[:, None] + dL @ xi
    Y, dY = jax.vmap(g, 1, 1)(X), jax.vmap(dg, 1, 1)(X, dX)

    edge = ((g, X, xi, wc, flat), dP - _plus_transpose(dL @ L.T)) if has_edge else None
    if edge:
        dY += when_any(flat.any(), partial(remainder_terms, *edge[0], d=0), edge[1])[0]
    offsets, dmean = g.offsets(Y, L @ xi), dY @ wm
    E, dE = offsets - (offsets @ wm)[:, None], dY - dmean[:, None]
    return _Sums(dmean, E, dE, L @ xi, dL @ xi, wc, edge)


def _d_moments(
    rule: Rule, g: Integrand, dg: _Tangent, x: Gaussian, dx: Gaussian
) -> tuple[Array, Array, Array]:
    """The derivatives of E[g], Cov[g] and Cov[x, g]. An affine g is its own tangent."""
    if g.affine or isinstance(rule, Taylor):
        (m, P), (dm, dP) = x, dx
        J, dJ = jax.jacfwd(g)(m), jax.jacfwd(dg)(m, dm)
        return dg(m, dm), _plus_transpose(dJ @ P @ J.T + J @ dP @ J.T / 2), dP @ J.T + P @ dJ.T
    dmean, E, dE, D, dD, wc, edge = _d_points(rule, g, dg, x, dx)
    dcov, dcross = _plus_transpose((dE * wc) @ E.T), (dD * wc) @ E.T + (D * wc) @ dE.T
    if edge:
        _, more, across = when_any(edge[0][-1].any(), partial(remainder_terms, *edge[0]), edge[1])
        dcov, dcross = dcov + more, dcross + across
    return dmean, dcov, dcross


class _Factors(NamedTuple):
    """g = its mean + B z, with the covariances of z and of x with z. Or their derivatives."""

    B: Array
    cov: Array
    cross: Array


def _d_factors(
    rule: Rule, g: Integrand, dg: _Tangent, x: Gaussian, dx: Gaussian
) -> tuple[Array, _Factors, _Factors]:
    """The derivative of E[g], and the states or else the points as factors, with their own."""
    if g.affine or isinstance(rule, Taylor):
        (m, P), (dm, dP) = x, dx
        return dg(m, dm), _Factors(jax.jacfwd(g)(m), P, P), _Factors(jax.jacfwd(dg)(m, dm), dP, dP)
    dmean, E, dE, D, dD, wc, edge = _d_points(rule, g, dg, x, dx)
    J, more, across = E[:, :0], E[:0, :0], D[:, :0]
    if edge:
        J, weights = remainder_factors(*edge[0])
        more, across = jnp.kron(jnp.diag(weights), edge[1]), jnp.kron(weights, edge[1])
    z = jnp.hstack([E, J]), block_diag(np.diag(wc), 0 * more), jnp.hstack([D * wc, 0 * across])
    dz = jnp.hstack([dE, 0 * J]), block_diag(0 * np.diag(wc), more), jnp.hstack([dD * wc, across])
    return dmean, _Factors(*z), _Factors(*dz)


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
    rule: Rule, own: Measurement, update: KalmanUpdate, d: _Autodiff, dx: Gaussian, dR: Array
) -> tuple[Gaussian, Array, Features]:
    """The derivatives of the new state, of the row's log-likelihood and of its `features`."""
    (dm, dP), v, W, K, seen = dx, update.v, update.S.W, update.K, update.observed
    dmu, dS, dC = _d_moments(rule, own.h, d(lambda own, x: own.h(x)), update.prior.plain(), dx)
    dS = jnp.where(seen[:, None] & seen, dS + (dR if dR.ndim == 2 else jnp.diag(dR)), 0)
    dv, dC = jnp.where(seen, -dmu, 0), jnp.where(seen, dC, 0)

    dK = update.S.divide(dC - K @ dS)
    dm += dK @ v + K @ dv
    dP += _plus_transpose(K @ dS @ K.T / 2 - dC @ K.T)

    z, dz, dS = W @ v, W @ dv, W @ dS @ W.T
    return Gaussian(dm, dP), (z @ dS @ z - jnp.trace(dS)) / 2 - z @ dz, Features(dz, dS * 0.5**0.5)


def _d_signal(
    rule: Rule, own: Measurement, update: Update, d: _Autodiff, dx: Gaussian
) -> tuple[Array, _Factors, _Factors]:
    """`_d_factors` of h, with zeros where y is missing."""
    seen, given = update.observed, (own.h, d(lambda own, x: own.h(x)), update.prior.plain(), dx)
    if update.h.signs is None:  # Each entry is a factor of its own.
        (dmu, dS, dC), (B, moments) = (
            _d_moments(rule, *given),
            (update.h.loadings, update.h.factors),
        )
        z = _Factors(B, moments.cov, moments.cross)
        dz = _Factors(0 * B, jnp.where(seen[:, None] & seen, dS, 0), jnp.where(seen, dC, 0))
    else:
        dmu, z, dz = _d_factors(rule, *given)
    z, dz = (part._replace(B=jnp.where(seen[:, None], part.B, 0)) for part in (z, dz))
    return jnp.where(seen, dmu, 0), z, dz


def _d_in_turn(
    x: Gaussian, dx: Gaussian, dsignal: tuple[Array, _Factors, _Factors], *tilts: Tilted
) -> tuple[Gaussian, Array, Array]:
    """The derivatives of the new state, and of each entry's mu and log mass.

    `tilts` are the entries' products, and their derivatives: directly, in mu and in S.
    """
    dmeans, z, dz = dsignal
    r, zero = len(z.cov), jnp.zeros_like(z.B[0])
    joint, djoint = joint_of(x, zero, *z[1:]), joint_of(dx, zero, *dz[1:])

    def absorb(carry: Any, entry: Any) -> tuple[Any, Any]:
        (mean, cov, dmean, dcov), (dmu, b, db, tilted, *parts) = carry, entry
        C, dC = b @ cov[:r], b @ dcov[:r] + db @ cov[:r]
        dmu, dS = dmu + b @ dmean[:r] + db @ mean[:r], b @ dC[:r] + db @ C[:r]
        dt = jax.tree.map(lambda own, by_mu, by_S: own + by_mu * dmu + by_S * dS, *parts)
        dmean += dC * tilted.slope + C * dt.slope
        dcov += _plus_transpose(jnp.outer(dC * tilted.curvature + C * dt.curvature / 2, C))
        moved = mean + C * tilted.slope, cov + jnp.outer(C, C) * tilted.curvature
        return (*moved, dmean, dcov), (dmu, dt.log_mass)

    start = joint.mean.at[r:].set(0), joint.cov, *djoint
    (*_, dmean, dcov), (dmu, dlog_mass) = lax.scan(absorb, start, (dmeans, z.B, dz.B, *tilts))
    return Gaussian(dmean[r:], dcov[r:, r:]), dmu, dlog_mass


def _d_independent(
    rule: Rule, own: Measurement, update: FactorUpdate, d: _Autodiff, dx: Gaussian, dR: Array
) -> tuple[Gaussian, Array, Features]:
    """As `_d_kalman`, for many entries with independent noise."""
    x, tilted, dR = update.prior.plain(), update.entries().tilted, jnp.where(update.observed, dR, 0)
    (_, slope, curvature, _), zero = tilted, jnp.zeros_like(dR)
    by_mu = Tilted(slope, curvature, zero, zero)
    by_S = Tilted((slope**2 + curvature) / 2, slope * curvature, curvature**2, zero)
    direct = jax.tree.map(lambda by_R: by_R * dR, by_S)
    dmeans, z, dz = dsignal = _d_signal(rule, own, update, d, dx)
    dstate, _, dlog_mass = _d_in_turn(x, dx, dsignal, tilted, direct, by_mu, by_S)

    def features(z: _Factors, v: Array, R: Array) -> Features:
        moments = Moments(jnp.zeros_like(z.B[0]), z.cov, z.cross, 0 * z.cov)
        return features_of(Dense.of(x), Signal(zero, z.B, moments), v, R, lax.stop_gradient)

    dfeatures = jax.jvp(features, (z, update.v, update.noise), (dz, -dmeans, dR))[1]
    return dstate, dlog_mass.sum(), dfeatures


def _tilts(own: EntryWise, priors: Priors) -> Tilted:
    return Densities.of(own.models, priors.R).map(tilt_entry, *own.measured, *priors[:2])


def _d_entries(
    rule: Rule, own: Measurement, update: EntryUpdate, d: _Autodiff, dx: Gaussian, dR: Array
) -> tuple[Gaussian, Array, Features]:
    """As `_d_kalman`, for measurements that are not Gaussian."""
    zero, one = jnp.zeros_like(update.mu), jnp.ones_like(update.mu)

    def dtilt(dmu: Array, dS: Array) -> Tilted:
        return d(_tilts)(update.priors, Priors(dmu, dS, dR))

    direct = dtilt(zero, zero)
    by_prior = (jax.tree.map(jnp.subtract, dtilt(*x), direct) for x in ((one, zero), (zero, one)))
    given = update.prior.plain(), dx, _d_signal(rule, own, update, d, dx)
    dstate, dmu, dlog_mass = _d_in_turn(*given, update.tilted, direct, *by_prior)
    return dstate, dlog_mass.sum(), update.features_of(dmu, dlog_mass, lax.stop_gradient)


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
    KalmanUpdate: _d_kalman,
    FactorUpdate: _d_independent,
    EntryUpdate: _d_entries,
    Plain: _once,
    Diffuse: _over_start,
}
"""The kinds whose equations are written here. Any other is refused."""

_MEASUREMENTS = GaussianMeasurement, Independent, EntryWise
"""Those that give these updates."""


def has_sensitivity_equations(problem: Problem) -> bool:
    """Whether all parts of a problem are among those that are differentiated here."""
    outline = problem.model.outline
    known_rule = isinstance(problem.rule, SigmaPointRule | Taylor)
    known_parts = type(problem.engine) in _BY_HAND and type(outline.transition) in _BY_HAND
    return known_rule and known_parts and type(outline.measurement) in _MEASUREMENTS


def _d_step(
    rule: Rule, row: Row, d: _Autodiff, step: Step, dstate: Gaussian
) -> tuple[Gaussian, Array, Features]:
    """The derivatives of the prediction, and then of the update."""
    (transition, own, datum), update = row, step.update
    earlier = step.prediction.earlier.plain(), dstate
    dx = _BY_HAND[type(transition)](rule, transition, _of(d, "transition"), *earlier)
    dx, d = choose(datum.active, dx, dstate), _of(d, "measurement")
    dR = _d_noise(rule, own.R, _of(d, "R"), update.prior.plain(), dx)
    return _BY_HAND[type(update)](rule, own, update, d, dx, dR)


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

        def differentiate(dparams: Any, dstate: Gaussian) -> tuple[Gaussian, Array, Features]:
            def d(part: Callable[[Row, Any], Any]) -> _Tangent:
                def function(params: Any, x: Any) -> Array:
                    return part(problem.system(params).row(datum), x)

                return lambda x, dx: jax.jvp(function, (params, x), (dparams, dx))[1]

            return _d_step(problem.rule, row, d, step, dstate)

        dstates, slopes, features = jax.vmap(differentiate, out_axes=(0, 0, -1))(
            directions, dstates
        )
        gradient, information = gradient + slopes, information + features.information()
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
