"""Starts at which a derivative fails or the predictions blow up, and steps that are too coarse."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import close, differences

import sigmajax as sj

SPEEDS = {
    "hypot": lambda v: jnp.hypot(*v),
    "norm": jnp.linalg.norm,
    "sqrt": lambda v: jnp.sqrt(v[0] ** 2 + v[1] ** 2),
    "real power": lambda v: jnp.sqrt(v[0] ** 2.0 + v[1] ** 2.0),
    "power": lambda v: (v @ v) ** 0.5,
}


@pytest.mark.parametrize("speed", SPEEDS)
@pytest.mark.sample("norm")
def test_a_sigma_point_at_rest_spoils_no_derivative(speed):
    def car(p):
        def h(x, u):
            return jnp.r_[x[:2], SPEEDS[speed](x[2:]), jnp.arctan2(x[3], x[2])]

        Q, R = jnp.array([0, 0, 1, 1]) * p[0], p[1] * jnp.array([1, 1, 0.1, 0.01])
        return sj.StateSpace(
            lambda x, u: jnp.r_[x[:2] + x[2:], x[2:]],
            h,
            Q,
            R,
            np.zeros(4),
            4.0,
            observation_angles=(3,),
        )

    rng = np.random.default_rng(0)
    v = np.array([2, 3]) + np.cumsum(rng.normal(0, 0.3, (40, 2)), 0)
    ys = np.c_[np.cumsum(v, 0), np.hypot(*v.T), np.arctan2(v[:, 1], v[:, 0])]
    ys += rng.normal(0, [1, 1, 0.3, 0.1], ys.shape)

    def value(p):
        return sj.log_likelihood(car, p, ys)

    start = np.array([0.5, 2.0])
    close(jax.jit(jax.grad(value))(start), differences(value, start, 1e-6), 1e-6)
    fit = sj.fit(car, start, ys, constraints=sj.positive)
    assert fit.status == sj.Status.CONVERGED
    assert np.abs(differences(value, fit.params, 1e-6) * fit.standard_errors).max() < 1e-4


def test_drag_from_rest_has_a_gradient():
    def falling(p):
        f, _ = sj.discretize(lambda v, u: p[:2] - p[2] * jnp.linalg.norm(v) * v, 0.0, 0.2)
        return sj.StateSpace(f, lambda v, u: v, 0.01, 0.1, np.zeros(2), 0.0)

    def value(p):
        return sj.log_likelihood(falling, p, np.linspace([0.2, 0.4], [1, 2], 10))

    start = np.array([1.0, 2.0, 0.3])
    close(jax.grad(value)(start), differences(value, start, 1e-6), 1e-6)


def test_an_infinite_slope_is_not_hidden():
    def model(q):
        return sj.StateSpace(lambda x, u: x, lambda x, u: jnp.sqrt(q * x**2), 0.0, 1.0, 1.0, 0.0)

    assert not np.isfinite(sj.score(model, 0.0, np.ones(3)))


@pytest.mark.parametrize("part", ["f", "h"])
def test_the_function_and_the_row_of_a_failed_derivative_are_named(part):
    def model(p):
        parts = {"f": lambda x, u: x, "h": lambda x, u: x, part: lambda x, u: x + jnp.sqrt(p * u)}
        return sj.StateSpace(**parts, Q=1.0, R=1.0, m0=0.0, P0=1.0)

    with pytest.warns(RuntimeWarning, match=f"derivative of {part} at row 2 is not finite"):
        fit = sj.fit(model, 1.0, np.ones(5), inputs=np.array([1.0, 1, 0, 1, 1]))
    assert fit.status == sj.Status.BAD_START and f"{part} at row 2" in fit.summary()


def test_a_prior_that_rules_out_the_start_is_named():
    def log_prior(p):
        return jnp.log(jnp.maximum(p["a"], 0))

    def model(p):
        return sj.StateSpace(lambda x, u: p["a"] * x, lambda x, u: x, 1.0, 1.0, 0.0, 1.0)

    with pytest.warns(RuntimeWarning, match="value of log_prior is not finite"):
        sj.fit(model, {"a": -0.5}, np.ones(5), log_prior=log_prior)


def test_a_start_that_blows_up_is_blamed():
    def growth(rate):
        return sj.StateSpace(lambda x, u: rate * x, lambda x, u: x, 0.0, 1.0, 1.0, 0.0)

    with pytest.warns(RuntimeWarning, match="At the start the predictions blow up"):
        fit = sj.fit(growth, 10.0, 1.01 ** np.arange(100), max_iterations=20)
    assert fit.status == sj.Status.BAD_START
    assert "max_iterations" not in fit.summary() and "0" * 12 not in fit.summary()
    assert max(map(len, fit.summary().split())) < 20


@pytest.mark.thorough
def test_a_step_that_shrinks_an_error_is_too_coarse():
    rng, x, ys = np.random.default_rng(0), 0.0, []
    for _ in range(400):
        for w in rng.normal(size=200):
            x += -(x**3) / 200 + w / 200**0.5
        ys.append(x + 0.3 * rng.normal())

    def fit(substeps):
        def model(p):
            f, Q = sj.discretize(lambda x, u: -p[0] * x**3, p[1] ** 2, 1.0, substeps=substeps)
            return sj.StateSpace(f, lambda x, u: x, Q, 0.09, 0.0, 0.0)

        return sj.fit(model, np.ones(2), ys, constraints=sj.positive)

    with pytest.warns(RuntimeWarning, match=r"multiplies a standard error by [34]\.\d"):
        coarse = fit(10)
    assert 3 < fit(50).standard_errors[0] / coarse.standard_errors[0] < 4


def test_a_step_that_hides_a_failure_is_not_given_as_a_change():
    def model(r):
        """The solution is infinite before the row ends, which one step does not notice."""
        f, _ = sj.discretize(lambda x, u: jnp.exp(x), 0.0, 1.6, substeps=1)
        return sj.StateSpace(f, lambda x, u: jnp.tanh(x), 0.0, r, 0.0, 0.0)

    with pytest.warns(RuntimeWarning, match="with half the step the filter fails"):
        assert "inf" not in sj.fit(model, 1.0, [0.5], constraints=sj.positive).summary()


@pytest.mark.parametrize(("estimator", "diffuse"), [(sj.fit, (0,)), (sj.em, ())])
def test_a_failed_derivative_is_the_only_cause_given(estimator, diffuse):
    def model(k):
        def h(x, u):
            return x + jnp.sqrt(k * u)

        return sj.StateSpace(lambda x, u: x, h, 0.1, 1.0, 0.0, 1.0, diffuse=diffuse)

    with pytest.warns(RuntimeWarning, match="derivative of h at row 2") as caught:
        estimator(model, 1.0, [1.0, 2, 1, 3], inputs=np.array([1.0, 2, 0, 3]))
    assert len(caught) == 1


@pytest.mark.thorough
def test_em_halves_the_step_too():
    def model(p):
        f, Q = sj.discretize(lambda x, u: -p[0] * x - 1e-9 * x**3, p[1], 1.0)
        return sj.StateSpace(f, lambda x, u: x, Q, 0.0025, 0.0, 0.4)

    ys = np.random.default_rng(4).normal(0, 0.45, 300)
    with pytest.warns(RuntimeWarning, match="The integration is too coarse"):
        sj.em(model, np.ones(2), ys, constraints=sj.positive)
