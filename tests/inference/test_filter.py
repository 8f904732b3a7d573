import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import (
    LINEAR,
    agrees_with_exact,
    bendy,
    bendy_case,
    close,
    differences,
    exact,
    pick,
    random_cov,
    random_linear,
)

import sigmajax as sj

RULES = [
    *map(sj.rules.symmetric, (3, 5, 7, 9)),
    sj.rules.unscented(0.5, 2.0, 1.0),
    sj.rules.gauss_hermite(3),
    sj.rules.taylor(),
    sj.rules.custom(*sj.rules.gauss_hermite(2).sigma_points(3)[:2]),
]


@pytest.mark.parametrize("rule", RULES, ids=str)
@pytest.mark.sample("symmetric(5)")
def test_every_rule_is_exact_on_a_linear_model(rule):
    for seed in range(3):
        params, ys = random_linear(seed, missing=0.2 * seed)
        agrees_with_exact(LINEAR, params, ys, exact(params, ys), rule=rule)


@pytest.mark.thorough
def test_everything_may_change_with_the_inputs():
    draws = [random_linear(seed)[0] for seed in range(12)]
    u = {name: np.stack([p[name] for p in draws]) for name in "AHQR"}
    u["push"] = np.zeros((12, 3))
    u["push"][7] = 100.0
    params, ys = random_linear(20)
    system = sj.StateSpace(
        lambda x, u: u["A"] @ x + u["push"],
        lambda x, u: u["H"] @ x,
        lambda u: u["Q"],
        lambda u: u["R"],
        params["m0"],
        params["P0"],
    )
    filtered, _ = agrees_with_exact(system, None, ys, exact(params | u, ys, u["push"]), inputs=u)
    assert np.argmax(np.abs(filtered.predicted_means).max(1) > 50) == 7


@pytest.mark.thorough
def test_a_function_of_the_leading_states_gives_the_same_result_from_fewer_points():
    ys = sj.simulate(jax.random.key(0), sj.models.coordinated_turn, {}, 10).observations
    turn, rule = sj.models.coordinated_turn(), sj.rules.symmetric(5)
    few, every = (
        sj.filter(sj.StateSpace(turn.f, h, turn.Q, turn.R, turn.m0, turn.P0), None, ys, rule=rule)
        for h in (turn.h, lambda x, u: turn.h(x + 0, u))
    )
    close(few[:-1], every[:-1], 1e-10)


def test_the_filter_agrees_with_dynamax():
    from dynamax import nonlinear_gaussian_ssm as dynamax

    rng = np.random.default_rng(0)
    f, h = lambda x: jnp.sin(x[::-1]) + 0.5 * x, lambda x: jnp.array([x[0] * x[1], x[1]])
    Q, R, ys = random_cov(rng, 2), random_cov(rng, 2), rng.normal(size=(20, 2))
    system = sj.StateSpace(lambda x, u: f(x), lambda x, u: h(x), Q, R, np.ones(2), 0.5)
    ours = sj.filter(system, None, ys, rule=sj.rules.unscented(0.9, 2.0, 1.0))
    params = dynamax.ParamsNLGSSM(ours.predicted_means[0], ours.predicted_covs[0], f, Q, h, R)
    theirs = dynamax.unscented_kalman_filter(
        params, jnp.asarray(ys), dynamax.UKFHyperParams(0.9, 2.0, 1.0)
    )
    close(
        [ours.means, ours.covs, ours.log_likelihood],
        [theirs.filtered_means, theirs.filtered_covariances, theirs.marginal_loglik],
        1e-7,
    )


def test_a_custom_rule_need_not_be_exact_for_quadratics():
    system = sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, 1.0, 0.0, 1.0)
    state, _ = sj.update(
        system, sj.Gaussian(0.0, 1.0), 1.0, rule=sj.rules.custom([-0.5, 0.5], [0.5, 0.5])
    )
    close(state, [np.array([0.25 / 1.25]), np.array([[1 - 0.25**2 / 1.25]])])


@pytest.mark.thorough
def test_predict_and_update_are_the_steps_of_the_filter():
    z, ys, inputs = bendy_case(0)
    system = bendy(z)
    state, total = sj.Gaussian(system.m0, system.P0), 0.0
    for y, u in zip(ys, inputs, strict=True):
        state, value = sj.update(system, sj.predict(system, state, u), y, u)
        total += value
    whole = sj.filter(bendy, z, ys, inputs=inputs)
    close([*state, total], [whole.means[-1], whole.covs[-1], whole.log_likelihood])
    np.testing.assert_array_equal(np.isnan(whole.innovations), np.isnan(ys))


@pytest.mark.thorough
def test_gradient_and_hessian_match_finite_differences():
    z, ys, inputs = bendy_case(1)

    def value(z):
        return sj.log_likelihood(bendy, z, ys, inputs=inputs)

    gradient = jax.jit(jax.grad(value))
    close(gradient(z), differences(value, z, 1e-6), 1e-7)
    close(jax.hessian(value)(z), differences(gradient, z, 1e-6), 1e-7)


@pytest.mark.thorough
def test_the_smoother_can_be_differentiated():
    params, ys = random_linear(0, n=2, d=1)

    def spread(z):
        smoothed = sj.smooth(
            LINEAR, params | {"A": z[0] * params["A"], "Q": z[1] * params["Q"]}, ys
        )
        return sum(x.sum() for x in smoothed[:5])

    close(jax.grad(spread)(np.ones(2)), differences(spread, np.ones(2)), 1e-7)


def test_eager_jitted_and_vmapped_results_are_equal():
    cases = [random_linear(seed, missing=0.3) for seed in range(4)]
    params, ys = jax.tree.map(lambda *x: np.stack(x), *cases)

    def run(params, ys):
        return sj.smooth(LINEAR, params, ys)[:-1]

    batch = jax.jit(jax.vmap(run))(params, ys)
    for i, case in enumerate(cases):
        close(pick(batch, i), run(*case), 1e-13)


def test_a_simulation_has_the_models_moments():
    params, _ = random_linear(0)
    keys = jax.random.split(jax.random.key(0), 20_000)
    paths = jax.vmap(lambda key: sj.simulate(key, LINEAR, params, 2))(keys)
    truth = exact(params, np.full((2, 2), np.nan))
    close(np.cov(paths.states.reshape(-1, 6).T), truth.joint, 0.04)
    close(paths.states.mean(0), truth.filtered[0], 0.1)
    close(np.cov(paths.initial_state.T), params["P0"], 0.04)
    close(np.cov((paths.observations - paths.states @ params["H"].T)[:, 1].T), params["R"], 0.04)


def test_a_model_with_a_side_effect_has_the_same_pooled_gradient():
    def talking(z):
        jax.debug.callback(lambda z: None, z)
        return silent(z)

    def silent(z):
        return sj.StateSpace(lambda x, u: z * jnp.sin(x), lambda x, u: x, 0.1, 0.2, 0.0, 1.0)

    ys = np.random.default_rng(0).normal(size=(3, 6, 1))
    close(*(jax.grad(sj.log_likelihood, 1)(model, 0.7, ys) for model in (talking, silent)))


def test_a_batch_of_online_steps_can_be_differentiated():
    def total(a):
        system = sj.StateSpace(lambda x, u: a * x, lambda x, u: u * x, 0.1, 0.2, 0.0, 1.0)

        def step(u):
            return sj.update(system, sj.predict(system, sj.Gaussian(1.0, 1.0), u), 0.5, u)[1]

        return jax.vmap(step)(us).sum()

    def exact_total(a):
        return jax.scipy.stats.norm.logpdf(0.5, us * a, (us**2 * (a**2 + 0.1) + 0.2) ** 0.5).sum()

    us = np.array([1.0, 2.0, 3.0])
    close(jax.grad(total)(0.7), jax.grad(exact_total)(0.7))
