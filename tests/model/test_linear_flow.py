"""Linear differential equations, which are solved exactly."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
import scipy.stats
from reference import close, differences, random_cov

import sigmajax as sj
from sigmajax._problem.problem import build_problem
from sigmajax._xla import Traced
from sigmajax._xla.tracing import equations, inner_jaxprs
from sigmajax.inference._runs import total_log_likelihood


def ramp(u, s):
    return (1 - s) * u["before"] + s * u["now"]


@jax.jit
def one_row(A, D, x, u):
    f, Q = sj.discretize(lambda x, b: A @ x + b, D, lambda u: u["dt"], interpolate=ramp)
    return f(x, u), Q(u)


@pytest.mark.parametrize("seed", range(12))
def test_any_stiffness_length_and_units_against_the_modes(seed):
    rng = np.random.default_rng(seed)
    rates = -(10 ** rng.uniform(-2, 2, 3))
    V, dt = np.eye(3) + rng.uniform(-0.4, 0.4, (3, 3)), 10 ** rng.uniform(-1, 4)
    W, D, (x, before, now) = np.linalg.inv(V), random_cov(rng, 3, 1), rng.normal(size=(3, 3))
    held = np.expm1(rates * dt) / rates
    end = np.exp(rates * dt) * (W @ x) + held * (W @ before)
    end += (held / dt - 1) / rates * (W @ (now - before))
    sums = rates[:, None] + rates
    Q = V @ (W @ D @ W.T * np.expm1(sums * dt) / sums) @ V.T

    a = 10 ** rng.uniform(-5, 5, 3)
    u = {"before": a * before, "now": a * now, "dt": dt}
    mean, cov = one_row(V * rates @ W * np.outer(a, 1 / a), D * np.outer(a, a), a * x, u)
    close([mean / a, cov / np.outer(a, a)], [V @ end, Q], 1e-10)


def test_slow_and_spent_states_keep_their_digits_beside_a_fast_one():
    rates, u = np.array([1e-3, 200, 1e14]), {"before": np.zeros(3), "now": np.zeros(3), "dt": 1.0}
    mean, cov = one_row(-np.diag(rates), np.eye(3), np.ones(3), u)
    np.testing.assert_allclose(mean, np.exp(-rates), 1e-12)
    np.testing.assert_allclose(np.diag(cov), -np.expm1(-2 * rates) / (2 * rates), 1e-13)


def test_a_long_chain_of_compartments_and_a_fast_oscillator():
    n, dt = 12, 0.05
    f, Q = sj.discretize(lambda x, u: np.eye(n, k=-1) @ x - x, np.eye(n)[0], dt)
    k = np.arange(n)
    np.testing.assert_allclose(f(np.eye(n)[0]), scipy.stats.poisson.pmf(k, dt), 1e-10)
    tails = scipy.special.gammainc(2 * k + 1, 2 * dt) * scipy.special.comb(2 * k, k)
    np.testing.assert_allclose(np.diag(Q(None)), tails / 2.0 ** (2 * k + 1), 1e-10)

    f, _ = sj.discretize(lambda x, u: jnp.array([x[1], -1e6 * x[0]]), 1.0, 3.0)
    close(f(np.array([1.0, 0.0])), np.array([np.cos(3e3), -1e3 * np.sin(3e3)]), 1e-10)


def lag(p, dt=1.0):
    f, Q = sj.discretize(lambda x, u: p["rate"] * (u - x), p["q"], dt)
    return sj.StateSpace(f, lambda x, u: x, Q, 1e-4, 0.0, 1.0)


def test_a_fit_from_a_stiff_start_finds_the_true_rate():
    u, truth = np.repeat(np.random.default_rng(0).normal(size=40), 5), {"rate": 1.0, "q": 0.01}
    ys = sj.simulate(jax.random.key(0), lag, truth, 200, inputs=u).observations
    fit = sj.fit(lag, truth | {"rate": 50.0}, ys, inputs=u, constraints=sj.positive)
    assert abs(fit.params["rate"] - 1) < 3 * fit.standard_errors["rate"] < 0.1


@pytest.mark.parametrize("eager", [True, False])
def test_a_constant_step_is_solved_once(eager):
    def scans_in_the_filter(dt):
        def value(p):
            return sj.log_likelihood(lambda p: lag(p, dt), p, np.ones(7), inputs=np.ones(7))

        if eager:
            problem, params = build_problem(
                lambda p: lag(p, dt), start, np.ones(7), np.ones(7), rule
            )
            traced = Traced.of(total_log_likelihood, problem, params)[0]
        else:
            traced = Traced.of(value, start)[0]
        (fused,) = (e for e in equations(traced.jaxpr) if "traced" in e.params)
        scans = [e for e in equations(fused.params["traced"].jaxpr) if e.primitive.name == "scan"]
        (over_rows,) = (e for e in scans if e.params["length"] in (7, 64))
        return sum(e.primitive.name == "scan" for e in equations(inner_jaxprs(over_rows)[0]))

    start, rule = {"rate": 1.0, "q": 1.0}, sj.rules.symmetric(3)
    assert scans_in_the_filter(1.0) == 0 < scans_in_the_filter(lambda u: u)


@pytest.mark.thorough
def test_derivatives_of_every_mode_through_irregular_steps():
    def value(z, gaps):
        def model(z):
            A = jnp.array([[-z[0], z[1]], [z[2], -1e4 * z[3]]])
            f, Q = sj.discretize(lambda x, u: A @ x + z[1], z[:2], lambda u: u * z[2])
            return sj.StateSpace(f, lambda x, u: x[0], Q, 0.1, np.zeros(2), 0.5)

        return sj.log_likelihood(model, z, np.array([0.3, -0.2, 0.5]), inputs=gaps)

    z, gaps = np.array([0.1, 0.5, 0.3, 0.4]), np.array([[0.1, 0.0, 3.0], [1e5, 0.35, 0.2]])
    gradient = jax.jit(jax.vmap(jax.grad(value), (None, 0)))
    close(
        gradient(z, gaps),
        np.stack([differences(lambda z, g=g: value(z, g), z) for g in gaps]),
        1e-7,
    )
    close(jax.hessian(value)(z, gaps[0]), differences(lambda z: gradient(z, gaps)[0], z), 1e-6)


def test_other_interpolations_are_integrated():
    def end(**options):
        f, _ = sj.discretize(lambda x, u: u - x, 1.0, 1.0, interpolate=lambda u, s: s**2, **options)
        return f(np.zeros(1))[0]

    assert abs(end(substeps=64) - (1 - 2 / np.e)) < 1e-9 < 1e-4 < abs(end() - (1 - 2 / np.e))


def test_a_step_back_in_time_is_named():
    with pytest.warns(RuntimeWarning, match="row 1.*not negative, got -1"):
        sj.log_likelihood(
            lambda p: lag(p, lambda u: u), {"rate": 1, "q": 1}, np.ones(2), inputs=[1.0, -1.0]
        )
