"""Each library's log-likelihood as a function of (sd, ys), in the fastest form found for it."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import sigmajax as sj


def rule(gauss_hermite):
    return sj.rules.gauss_hermite(gauss_hermite) if gauss_hermite else sj.rules.symmetric(3)


def sigmajax(problem, gauss_hermite):
    return lambda sd, ys: sj.log_likelihood(problem.model, sd, ys, rule=rule(gauss_hermite))


def dynamax(problem, gauss_hermite):
    from dynamax import generalized_gaussian_ssm as general
    from dynamax import nonlinear_gaussian_ssm as nonlinear

    # Its prior is on x_1.
    prior = sj.predict(
        problem.model(0.05), sj.Gaussian(problem.m0, problem.P0), rule=rule(gauss_hermite)
    )
    dynamics = *prior, lambda x: problem.f(x, jnp), problem.Q, lambda x: problem.h(x, jnp)

    def value(sd, ys):
        R = problem.R(sd, jnp)
        if gauss_hermite:
            params, integrals = (
                general.ParamsGGSSM(*dynamics, lambda x: R),
                general.GHKFIntegrals(gauss_hermite),
            )
            return general.conditional_moments_gaussian_filter(
                params, integrals, ys
            ).marginal_loglik
        params, order_3 = nonlinear.ParamsNLGSSM(*dynamics, R), nonlinear.UKFHyperParams(1, 0, 0)
        return nonlinear.unscented_kalman_filter(
            params, ys, order_3, output_fields=[]
        ).marginal_loglik

    return value


def cuthbert(problem, gauss_hermite):
    """It has no ready-made sigma-point filter, so this joins its quadrature to its Kalman steps."""
    from cuthbertlib import quadrature
    from cuthbertlib.kalman import filtering

    n = len(problem.m0)
    points = (
        quadrature.gauss_hermite.weights(n, gauss_hermite)
        if gauss_hermite
        else quadrature.cubature.weights(n)
    )

    def linearize(g, noise, m, L):
        A, b, cov = quadrature.functional(lambda x: g(x, jnp), noise, m, L @ L.T, points)
        return A, b, jnp.linalg.cholesky(cov)

    def value(sd, ys):
        def step(state, y):
            state = filtering.predict(*state, *linearize(problem.f, problem.Q, *state))
            return filtering.update(*state, *linearize(problem.h, problem.R(sd, jnp), *state), y)

        return jax.lax.scan(step, (problem.m0, np.linalg.cholesky(problem.P0)), ys)[1].sum()

    return value


def filterpy(problem, gauss_hermite):
    from filterpy import kalman

    n = len(problem.m0)

    def value(sd, ys):
        points = kalman.JulierSigmaPoints(n, kappa=0)
        f, h = (lambda x, dt: problem.f(x, np)), (lambda x: problem.h(x, np))
        ukf = kalman.UnscentedKalmanFilter(n, ys.shape[1], 1.0, h, f, points)
        ukf.x, ukf.P, ukf.Q, ukf.R = problem.m0, problem.P0, problem.Q, problem.R(sd, np)
        total = 0.0
        for y in ys:
            ukf.predict()
            ukf.sigmas_f = points.sigma_points(ukf.x, ukf.P)  # Drawn anew, now that Q is in.
            ukf.update(y)
            total -= (np.linalg.slogdet(2 * np.pi * ukf.S)[1] + ukf.y @ ukf.SI @ ukf.y) / 2
        return total

    return value


def fit_by_lbfgs(value, start, ys):
    """What a user glues to a peer. It stops as near to the optimum as `sj.fit` does."""
    optimizer = optax.lbfgs()

    def loss(z):
        return -value(jnp.exp(z), ys)

    def step(carry):
        z, state = carry
        current, gradient = optax.value_and_grad_from_state(loss)(z, state=state)
        change, state = optimizer.update(
            gradient, state, z, value=current, grad=gradient, value_fn=loss
        )
        return z + change, state

    def unfinished(carry):
        count, gradient = (optax.tree.get(carry[1], key) for key in ("count", "grad"))
        return (count == 0) | ((count < 200) & (jnp.abs(gradient) > 1e-5))

    z = jnp.log(start)
    return jnp.exp(jax.lax.while_loop(unfinished, step, (z, optimizer.init(z)))[0])
