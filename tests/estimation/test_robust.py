"""Robust standard errors, and their correction for leverage."""

import functools

import jax
import numpy as np
import pytest
import statsmodels.api as sm
from reference import NILE, close, fit_nile, pick
from scipy.linalg import fractional_matrix_power as power
from statsmodels.stats.sandwich_covariance import S_hac_simple

import sigmajax as sj

nile = functools.cache(fit_nile)


def regression(p):
    h = lambda x, u: p["line"][0] + p["line"][1] * u  # noqa: E731
    return sj.StateSpace(lambda x, u: x, h, 0.0, p["r"], 0.0, 0.0)


def robustly(ys, inputs, **options):
    start, positive = {"line": np.zeros(2), "r": 1.0}, {"r": sj.positive}
    options = {"inputs": inputs, "constraints": positive, "information": "robust"} | options
    return sj.fit(regression, start, ys, **options)


def uneven(shape, seed=0):
    rng = np.random.default_rng(seed)
    u = rng.normal(size=shape)
    return 1 + u + np.abs(u) * rng.normal(size=shape), u


def corrected(fit, ys, u, parts, variance_of):
    """The manual's formula, from a regression's scores and curvatures in closed form."""
    X, r = sm.add_constant(u.ravel()), float(fit.params["r"])
    e = ys.ravel() - X @ fit.params["line"]
    scores = np.column_stack([X * e[:, None] / r, (e**2 / r - 1) / 2])  # The last is for log r.
    H = np.zeros((len(e), 3, 3))
    H[:, :2, :2], H[:, 2, 2] = X[:, :, None] * X[:, None] / r, e**2 / r / 2
    H[:, 2, :2] = H[:, :2, 2] = scores[:, :2]
    W = power(H.sum(0), -0.5)
    shares = W @ np.add.reduceat(H, np.arange(0, len(e), parts)) @ W
    sizes = np.array([power(share @ share, 0.5).real for share in shares])
    root, inverse = power(sizes.sum(0), 0.5), power(sizes.sum(0), -0.5)
    M = sum(inverse @ size @ inverse @ inverse @ size @ inverse for size in sizes)
    A, C = (root @ x @ inverse for x in (power(np.eye(3) - M, -1.5), power(M, 0.5)))
    return (W @ (A @ variance_of(scores @ W) @ A.T + C @ C.T) @ W)[:2, :2]


def test_robust_errors_of_a_regression_are_newey_and_wests():
    ys, u = uneven(400)
    theirs, fit = sm.OLS(ys, sm.add_constant(u)).fit(), robustly(ys, u)
    expected = corrected(fit, ys, u, 6, functools.partial(S_hac_simple, nlags=5))
    close(fit.covariance[:2, :2], expected, 1e-4)
    uncorrected = theirs.get_robustcov_results("HAC", maxlags=5).bse
    assert (abs(fit.standard_errors["line"] / uncorrected - 1.05) < 0.05).all()
    assert fit.standard_errors["line"][1] > 1.4 * theirs.bse[1]
    close(fit.derived(lambda p: p["line"]).standard_error, fit.standard_errors["line"])
    assert "robust error" in fit.summary()

    sparse = np.where(np.arange(1200) % 3, np.nan, np.repeat(ys, 3))
    close(robustly(sparse, np.repeat(u, 3)).covariance, fit.covariance, 1e-6)


def test_those_of_many_series_are_clustered():
    ys, u = uneven((60, 5))
    ys += np.random.default_rng(1).normal(size=(60, 1))
    options = {"groups": np.repeat(np.arange(60), 5), "use_correction": False}
    theirs = sm.OLS(ys.ravel(), sm.add_constant(u.ravel())).fit(
        cov_type="cluster", cov_kwds=options
    )
    fit = robustly(ys[..., None], u)
    assert (abs(fit.standard_errors["line"] / theirs.bse - 1.05) < 0.05).all()

    def between(scores):
        totals = scores.reshape(60, 5, 3).sum(1)
        return totals.T @ totals

    close(fit.covariance[:2, :2], corrected(fit, ys, u, 5, between), 1e-4)


def test_the_window_grows_with_the_memory_of_the_errors():
    rng = np.random.default_rng(0)
    errors = np.convolve(rng.normal(size=8000), 0.95 ** np.arange(300))[:8000]
    found = robustly(errors, rng.normal(size=8000)).standard_errors["line"][0]
    assert found == pytest.approx(1 / 0.05 / 8000**0.5, rel=0.3)  # Ten lags would give half.


@pytest.mark.thorough
def test_a_prior_keeps_its_share_and_a_rejected_model_points_to_them():
    ys, u = uneven(400)
    fit = robustly(ys, u, log_prior=lambda p: -((p["line"][1] - 1) ** 2) / 2e-8)
    assert fit.standard_errors["line"][1] == pytest.approx(1e-4, rel=1e-3)
    assert 'information="robust"' in sj.diagnose(regression, fit.params, ys, inputs=u).summary()
    assert "too few rows" in robustly(ys[:4], u[:4]).summary()


@pytest.mark.thorough
def test_they_are_the_same_under_jit_and_vmap_and_from_em():
    ys, u = uneven((2, 100))
    expected = robustly(ys[1], u[1])
    for run in jax.vmap(robustly), jax.jit(jax.vmap(robustly)):
        found = pick(run(ys, u), 1)
        close([found.covariance, found.bic], [expected.covariance, expected.bic], 1e-5)
        assert sj.compare({"eager": expected, "traced": found})
    by_em = sj.em(
        sj.models.local_level, nile().params, NILE, constraints=sj.positive, information="robust"
    )
    close(by_em.covariance, fit_nile(information="robust").covariance, 1e-3)


@pytest.mark.parametrize("shape", [(120,), (40, 3)], ids=["rows", "series"])
@pytest.mark.parametrize("count", [1, 2])
def test_what_few_data_determine_has_no_robust_error(shape, count):
    ys, u = uneven(shape)[0], np.zeros(shape)
    u[5 : 5 + 20 * count : 20] = 1
    ys = ys[..., None]
    fit, usual = robustly(ys, u), robustly(ys, u, information="observed")
    assert np.isnan(fit.standard_errors["line"]).tolist() == [False, True]
    assert "too few rows or series determine them: line[1]." in fit.summary()
    errors = fit.derived(lambda p: [p["line"].sum(), 2 * p["line"][0]]).standard_error
    assert np.isnan(errors[0])
    close(errors[1], 2 * fit.standard_errors["line"][0])

    future = {"steps": 1, "future_inputs": [1e3], "samples": 4000}
    paths = sj.sample_forecast(jax.random.key(0), regression, fit, ys, inputs=u, **future)
    assert paths.observations.std() > 0.9e3 * usual.standard_errors["line"][1]


def test_a_combination_that_one_row_determines_has_none_either():
    def model(p):
        R = lambda u: jax.numpy.where(u == 1, 1e-6, p["r"])  # noqa: E731
        return sj.StateSpace(
            lambda x, u: x, lambda x, u: p["line"][0] + p["line"][1] * u, 0.0, R, 0.0, 0.0
        )

    u = np.append(np.random.default_rng(0).normal(size=119), 1)
    ys, start = (
        u + (u != 1) * np.random.default_rng(1).normal(size=120),
        {"line": np.zeros(2), "r": 1.0},
    )
    fit = sj.fit(model, start, ys, inputs=u, constraints={"r": sj.positive}, information="robust")
    assert np.isfinite(fit.standard_errors["line"]).all()
    assert np.isnan(fit.derived(lambda p: p["line"].sum()).standard_error)


def test_a_long_series_among_short_ones_leaves_none():
    ys, u = uneven(2400)
    cuts = np.arange(5, 200, 5)
    fit = robustly(np.split(ys, cuts), np.split(u, cuts))
    assert np.isnan(fit.standard_errors["line"]).all()


@pytest.mark.parametrize("count", [9, 12])
def test_an_offset_of_whole_series_is_allowed_for_from_ten_of_them(count):
    rng = np.random.default_rng(0)
    levels = rng.normal(size=count)
    ys = levels[:, None, None] + 0.3 * rng.normal(size=(count, 60, 1))
    fit = robustly(ys, rng.normal(size=(count, 60)))
    assert ("lasting offset of a whole series" in fit.summary()) == (count < 10)
    if count >= 10:
        assert 1 < fit.standard_errors["line"][0] / (levels.std() / count**0.5) < 1.3
