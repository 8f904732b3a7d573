"""Differential equations against their exact solutions."""

import jax.numpy as jnp
import numpy as np
import scipy.linalg
from reference import close, random_cov

import sigmajax as sj


def van_loan(J, D, dt):
    n = len(J)
    E = scipy.linalg.expm(np.block([[-J, D], [np.zeros((n, n)), J.T]]) * dt)
    return E[n:, n:].T, E[n:, n:].T @ E[:n, n:]


def test_discretization_converges_at_fourth_order():
    rng = np.random.default_rng(0)
    J, D, x = rng.normal(size=(3, 3)), random_cov(rng, 3, 1), rng.normal(size=3)
    F, expected = van_loan(J, D, 0.5)

    def errors(substeps):
        f, Q = sj.discretize(lambda x, u: J @ x, D, lambda u: u, substeps=substeps)
        close([f(x, 0.0), Q(0.0)], [x, np.zeros((3, 3))], 0)
        return np.array([np.abs(f(x, 0.5) - F @ x).max(), np.abs(Q(0.5) - expected).max()])

    fine = errors(32)
    assert fine.max() < 1e-8
    np.testing.assert_allclose(errors(16) / fine, 16, rtol=0.1)


def test_noise_passes_down_a_chain_of_integrators_in_one_step():
    J = np.eye(4, k=1)
    for diffusion, D in (([0, 0, 0, 2], np.diag([0, 0, 0, 2.0])), (3.0, 3 * np.eye(4))):
        _, Q = sj.discretize(lambda x, u: J @ x, diffusion, 0.7)
        close(Q(None), van_loan(J, D, 0.7)[1], 1e-13)


def test_the_reference_state_sets_the_linearisation():
    _, Q = sj.discretize(lambda x, u: -(x**2), 1.0, 1.0, substeps=50, reference=[1.0])
    close(Q(None)[0, 0], (1 - np.exp(-4)) / 4, 1e-6)


def test_irregular_sampling_of_an_ornstein_uhlenbeck_process():
    def discretized(p):
        f, Q = sj.discretize(lambda x, u: -p[0] * x, p[1], lambda u: u, substeps=40)
        return sj.StateSpace(f, lambda x, u: x, Q, 0.1, 0.0, 1.0)

    def closed_form(p):
        return sj.StateSpace(
            lambda x, u: jnp.exp(-p[0] * u) * x,
            lambda x, u: x,
            lambda u: p[1] * -jnp.expm1(-2 * p[0] * u) / (2 * p[0]),
            0.1,
            0.0,
            1.0,
        )

    args, dts = (
        (np.array([0.7, 0.4]), np.array([0.3, 0.1, -0.4, 0.2])),
        np.array([0.5, 0.0, 1.0, 0.1]),
    )
    close(*(sj.score(model, *args, inputs=dts) for model in (discretized, closed_form)), 1e-7)
