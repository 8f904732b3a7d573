"""Saddles, folds and ridges, and starts that are on another scale than the data."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize
import scipy.stats
from reference import close

import sigmajax as sj


def hessian(function, x, step=1e-4):
    steps = step * np.eye(len(x))

    def mixed(a, b):
        ends = [function(x + i * a + j * b) * i * j for i in (1, -1) for j in (1, -1)]
        return sum(ends) / (4 * step**2)

    return np.array([[mixed(a, b) for a in steps] for b in steps])


def moving_average(p):
    shock = jnp.append(1.0, p["ma"])
    Q, n = p["v"] * p.get("twin", 1) * jnp.outer(shock, shock), len(shock)
    P0 = sum(jnp.pad(Q[k:, k:], (0, k)) for k in range(n))
    return sj.StateSpace(
        lambda x, u: jnp.append(x[1:], 0), lambda x, u: x[0], Q, 0.0, np.zeros(n), P0
    )


def density_of_moving_average(x, ys):
    shock = np.r_[1, x[:-1]]
    lags = np.correlate(shock, shock, "full")[len(x) - 1 :]
    cov = x[-1] * scipy.linalg.toeplitz(np.pad(lags, (0, len(ys) - len(x))))
    return scipy.stats.multivariate_normal(cov=cov).logpdf(ys)


def differenced_noise(seed):
    return np.diff(np.random.default_rng(seed).normal(size=31))


def fit_moving_average(ys, information="auto", **more):
    start = {"ma": np.zeros(1), "v": 1.0, **more}
    constraints = {name: sj.positive for name in start if name in ("v", "twin")}
    return sj.fit(moving_average, start, ys, constraints=constraints, information=information)


def errors_of_moving_average(ma, v, ys):
    H = hessian(lambda x: density_of_moving_average(x, ys), np.append(ma, v))
    return np.sqrt(np.linalg.inv(-H).diagonal())


@pytest.mark.parametrize("scale", [1, 1e-3, 1e3])
def test_a_root_on_the_unit_circle_has_the_observed_errors(scale):
    on_circle = 0
    for seed in range(10):
        ys = differenced_noise(seed)
        fit = fit_moving_average(scale * ys)
        assert fit.status == sj.Status.CONVERGED and fit.iterations < 40
        ma, v = fit.params["ma"], fit.params["v"] / scale**2
        found = np.append(fit.standard_errors["ma"], fit.standard_errors["v"] / scale**2)
        np.testing.assert_allclose(found, errors_of_moving_average(ma, v, ys), rtol=2e-3)
        on_circle += abs(ma[0] + 1) < 1e-5
    assert on_circle >= 4


@pytest.mark.parametrize("other", ["twin", "unused"])
def test_a_fold_beside_a_flat_direction_keeps_its_error(other):
    ys = next(ys for ys in map(differenced_noise, range(10)) if is_on_circle(ys))
    alone, fit = fit_moving_average(ys), fit_moving_average(ys, **{other: 2.0})
    assert fit.status == sj.Status.UNIDENTIFIED and np.isnan(fit.standard_errors[other])
    close(fit.standard_errors["ma"], alone.standard_errors["ma"], 2e-3)
    assert np.isnan(fit.standard_errors["v"]) == (other == "twin")


def is_on_circle(ys):
    return abs(fit_moving_average(ys).params["ma"][0] + 1) < 1e-5


@pytest.mark.thorough
def test_folds_under_jit_and_vmap_and_in_float32():
    ys = np.stack([differenced_noise(seed) for seed in range(6)])
    alone = np.array([fit_moving_average(y).standard_errors["ma"] for y in ys])
    together = jax.jit(jax.vmap(fit_moving_average))(ys)
    assert (together.status == sj.Status.CONVERGED).all()
    close(together.standard_errors["ma"], alone, 2e-3)
    with jax.enable_x64(False):
        for y, error in zip(ys.astype(np.float32), alone, strict=True):
            fit = fit_moving_average(y)
            assert fit.status == sj.Status.CONVERGED
            np.testing.assert_allclose(fit.standard_errors["ma"], error, rtol=0.1)


def factors(p):
    k = p["Z"].shape[1]
    return sj.StateSpace(lambda x, u: 0 * x, lambda x, u: p["Z"] @ x, 1.0, p["r"], np.zeros(k), 1.0)


@pytest.mark.parametrize("scale", [1, 1e-3, 1e3, 1e6])
def test_loadings_leave_zero_for_the_principal_components(scale):
    """With one variance for all the series, Tipping and Bishop give the maximum in closed form."""
    rng = np.random.default_rng(0)
    ys = scale * (rng.normal(size=(80, 3)) @ rng.normal(size=(3, 6)) + rng.normal(size=(80, 6)))
    values = np.linalg.eigvalsh(ys.T @ ys / 80)
    logs = np.log(values[3:]).sum() + 3 * np.log(values[:3].mean())
    upper = np.triu(np.ones((6, 3), bool), 1)
    start = {"Z": np.zeros((6, 3)), "r": 1.0}
    fit = sj.fit(factors, start, ys, fixed={"Z": upper}, constraints={"r": sj.positive})
    assert fit.status == sj.Status.CONVERGED
    close(fit.log_likelihood, -40 * (logs + 6 * np.log(2 * np.pi * np.e)), 1e-9)


def mean_of(curve):
    return lambda p: sj.StateSpace(lambda x, u: x, lambda x, u: curve(p), 0.0, 1.0, 0.0, 0.0)


@pytest.mark.parametrize("count", [2, 3])
@pytest.mark.parametrize("level", [2.0, -2.0])
def test_a_product_of_zeros_is_left(count, level):
    fit = sj.fit(mean_of(jnp.prod), np.zeros(count), np.full(20, level))
    assert fit.status == sj.Status.UNIDENTIFIED
    close(np.prod(fit.params), level, 1e-6)


@pytest.mark.parametrize("start", [0.0, 1e-9, 1e-3, 1.0])
def test_a_square_whose_best_value_is_zero_is_not_flat(start):
    fit = sj.fit(mean_of(lambda p: 1e-4 * p**2), start, np.full(20, -1.0))
    assert fit.status == sj.Status.CONVERGED
    close(fit.standard_errors, (20 * 2e-4) ** -0.5, 2e-3)


@pytest.mark.parametrize("seed", [1, 2, 4])
def test_a_rate_that_has_burnt_in_is_flat_and_costs_no_other_error(seed):
    def model(p):
        def drift(x, dt):
            return jnp.array([p["b"] - p["g"] * x[0], p["g"] * x[0]])

        noise, reset = p["b"] * jnp.array([[2, -1], [-1, 1.0]]), lambda x, dt: x.at[1].set(0)
        f, Q = sj.discretize(drift, noise, lambda dt: dt, before=reset)
        return sj.StateSpace(f, lambda x, dt: 0.5 * x[1], Q, 4.0, [10.0, 0], 0.0)

    ys, dt = np.random.default_rng(seed).normal(50, 29**0.5, 40), np.r_[519.0, np.ones(40)]
    start = {"b": 50.0, "g": 1.0}
    fit = sj.fit(model, start, np.r_[np.nan, ys], inputs=dt, constraints=sj.positive)

    def exact(b):
        return scipy.stats.norm.logpdf(ys, b / 2, (b / 4 + 4) ** 0.5).sum()

    assert fit.status == sj.Status.UNIDENTIFIED and np.isnan(fit.standard_errors["g"])
    curvature = -hessian(exact, np.array([fit.params["b"]]), 1e-2)[0, 0]
    close(fit.standard_errors["b"], curvature**-0.5, 1e-2)


def test_an_intercept_far_from_its_start_does_not_inflate_the_noise():
    def model(p):
        return sj.StateSpace(lambda x, u: x, lambda x, u: p["mean"] + x, 0.0, p["r"], 0.0, 0.0)

    ys = np.random.default_rng(0).normal(1e4, size=50)
    fit = sj.fit(model, {"mean": 0.0, "r": 1.0}, ys, constraints={"r": sj.positive})
    close(fit.params["r"], ys.var(), 1e-6)
    assert fit.iterations < 20


def test_the_other_kinds_of_error_at_a_fold():
    ys = next(ys for ys in map(differenced_noise, range(10)) if is_on_circle(ys))
    observed, expected = (fit_moving_average(ys, kind) for kind in ("observed", "expected"))
    close(expected.covariance, observed.covariance, 1e-6)
    robust = fit_moving_average(ys, "robust")
    assert np.isnan(robust.standard_errors["ma"]) and "at a fold" in robust.summary()


def level(p):
    return sj.StateSpace(lambda x, u: x, lambda x, u: x, p[0] ** 2, p[1] ** 2, 0, 0, diffuse=(0,))


@pytest.mark.parametrize(
    ("seed", "scale", "start"), [(2, 1, 1.0), (17, 1, 1.0), (2, 1e-3, 1.0), (5, 1e3, 0.0)]
)
def test_a_standard_deviation_at_or_near_zero_is_neither_rough_nor_flat(seed, scale, start):
    ys = np.random.default_rng(seed).normal(size=50)

    def exact(p):
        cov = scipy.linalg.toeplitz(np.r_[p[0] ** 2 + 2 * p[1] ** 2, -(p[1] ** 2), np.zeros(47)])
        return scipy.stats.multivariate_normal(cov=cov).logpdf(np.diff(ys))

    fit = sj.fit(level, np.array([start, 1.0]), scale * ys)
    assert fit.status == sj.Status.CONVERGED and fit.iterations < (25 if scale == 1 else 100)
    errors = np.linalg.inv(-hessian(exact, np.asarray(fit.params / scale))).diagonal() ** 0.5
    np.testing.assert_allclose(fit.standard_errors / scale, errors, rtol=1e-2)


def regression(curve):
    def model(p):
        return sj.StateSpace(lambda x, u: x, lambda x, u: curve(p, u), 0.0, p["r"], 0.0, 0.0)

    return model


@pytest.mark.parametrize(("of_y", "of_u"), [(1, 1), (1e3, 1), (1, 1e3), (1e3, 1e3), (-1e3, 1e3)])
def test_a_saddle_is_left_in_any_units(of_y, of_u):
    us = np.tile([0, 1, 3, 10, 30, 100.0], 5)
    ys = 4 * np.tanh(0.08 * us) + np.random.default_rng(0).normal(0, 0.4, 30)
    best = scipy.optimize.curve_fit(lambda u, a, b: a * np.tanh(b * u), us, ys, [4, 0.08])[0]
    model = regression(lambda p, u: p["top"] * jnp.tanh(p["rate"] * u))
    start, positive = {"top": 0.0, "rate": 0.0, "r": 1.0}, {"r": sj.positive}
    fit = sj.fit(model, start, of_y * ys, inputs=of_u * us, constraints=positive)
    close(np.abs([fit.params["top"] / of_y, fit.params["rate"] * of_u]), best, 1e-4)


def test_only_what_the_data_see_is_named():
    def summary(curve, count):
        return sj.fit(mean_of(curve), np.ones(count), np.full(20, 3.0)).summary()

    assert "see only" not in summary(jnp.prod, 3) + summary(jnp.sum, 2)
