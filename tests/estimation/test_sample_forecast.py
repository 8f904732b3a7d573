"""Random futures."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from reference import NILE, SEEN_LINEAR, close, exact, fit_nile, random_linear
from scipy import stats

import sigmajax as sj

KEY = jax.random.key(0)


def test_paths_have_the_joint_distribution_of_the_future():
    p, ys = random_linear(0, missing=0.3)
    ys[-1] = np.nan
    paths = sj.sample_forecast(KEY, SEEN_LINEAR, p, ys, steps=3, samples=100_000)
    truth = exact(p, np.vstack([ys, np.full((3, 2), np.nan)]))
    assert np.abs(paths.states.mean(0) - truth.smoothed[0][-3:]).max() < 0.02
    close(np.cov(paths.states.reshape(-1, 9).T), truth.joint[-9:, -9:], 0.02)
    close(np.cov(paths.observations[:, -1].T), truth.measurement[1][-1], 0.02)


def test_the_future_is_the_models_own_and_not_a_gaussian():
    grow = lambda x, u, w: u * x * jax.numpy.exp(w)  # noqa: E731
    model = sj.StateSpace(grow, lambda x, u: x, sj.noise.nonadditive(0.25), 0.0, 1.0, 0.0)
    paths = sj.sample_forecast(
        KEY, model, None, None, steps=2, future_inputs=[2.0, 3.0], samples=5000
    )
    assert stats.kstest(np.log(paths.observations[:, 1, 0] / 6) / 0.5**0.5, "norm").pvalue > 0.01


def line(p):
    return sj.StateSpace(lambda x, u: x, lambda x, u: p["slope"] * u, 0.0, p["r"], 0.0, 0.0)


def fit_line(ys, u, **options):
    return sj.fit(
        line, {"slope": 0.0, "r": 1.0}, ys, inputs=u, constraints={"r": sj.positive}, **options
    )


@pytest.mark.parametrize("information", ["observed", "robust"])
def test_a_fit_adds_the_variance_of_its_estimate(information):
    rng = np.random.default_rng(0)
    u = rng.normal(size=200)
    ys = u + np.abs(u) * rng.normal(size=200)
    fit = fit_line(ys, u, information=information)
    future = {"steps": 2, "future_inputs": [30.0, -30.0], "samples": 40_000}
    paths = sj.sample_forecast(KEY, line, fit, ys, inputs=u, **future).observations[..., 0]
    shared = 900 * fit.standard_errors["slope"] ** 2 * np.array([[1, -1], [-1, 1]])
    close(np.cov(paths.T), shared + fit.params["r"] * np.eye(2), 0.04)


def test_a_variance_that_is_hardly_known_stays_within_what_the_data_allow():
    model, ys = sj.models.local_level, NILE[50:]
    fit = fit_nile(ys=ys)
    assert fit.standard_errors["q"] > 2 * fit.params["q"]
    steps = np.diff(sj.sample_forecast(KEY, model, fit, ys, steps=400).states[..., 0])
    assert np.quantile(steps.var(1), 0.975) < 3 * sj.profile(model, fit, ys).upper["q"]


def test_a_draw_at_which_the_filter_fails_is_not_used_and_new_data_are_taken():
    ys, u = np.array([1.0, -0.5, 0.3, 0.1]), np.ones(4)
    fit = sj.fit(line, {"slope": 0.0, "r": 0.3}, ys[:3], inputs=u[:3])  # r may go below zero.
    paths = sj.sample_forecast(KEY, line, fit, ys, inputs=u, steps=1, future_inputs=[1.0])
    assert np.isfinite(paths.observations).all()
    with pytest.raises(ValueError, match=r"pass fit\.params"):
        sj.sample_forecast(KEY, line, fit_line(ys, u, information=None), ys, inputs=u, steps=1)


@pytest.mark.thorough
def test_pooled_series_share_their_draws_and_all_of_it_compiles():
    u = np.random.default_rng(0).normal(size=(2, 20))
    ys = (u + np.random.default_rng(1).normal(size=(2, 20)))[..., None]

    def run(key, ys):
        future = {"steps": 1, "future_inputs": [100.0], "samples": 500}
        return sj.sample_forecast(key, line, fit_line(ys, u), ys, inputs=u, **future).observations

    paths = run(KEY, ys)
    assert paths.shape == (2, 500, 1, 1)
    assert np.corrcoef(paths[..., 0, 0])[0, 1] > 0.98
    close(jax.jit(jax.vmap(run))(KEY[None], ys[None])[0], paths, 1e-5)


@pytest.mark.parametrize("gap", [0, 4], ids=["in the future", "in a gap at the end"])
def test_a_draw_that_fails_after_the_data_is_kept_and_counted(gap):
    def stock(p):
        return sj.StateSpace(lambda x, u: x - p * u, lambda x, u: x, 0.0, 1.0, 5.0, 0.0)

    def fragile(p):
        f = lambda x, u: jax.numpy.sqrt(x - p * u) ** 2  # noqa: E731
        return sj.StateSpace(f, lambda x, u: x, 0.0, 1.0, 5.0, 0.0)

    # One measurement makes the rate N(0.4, 1). Over 1, it exhausts the stock in five rows.
    ys, fit = np.append(4.6, [np.nan] * gap), sj.fit(stock, 0.0, [4.6], inputs=[1.0])
    future = {"steps": 5 - gap, "future_inputs": np.append(np.ones(4 - gap), 0), "samples": 4000}
    with pytest.warns(RuntimeWarning, match=r"1\d\d\d of the 4000 paths are not finite"):
        paths = sj.sample_forecast(KEY, fragile, fit, ys, inputs=np.ones(1 + gap), **future)
    assert np.isnan(paths.states[:, -1]).mean() == pytest.approx(stats.norm.sf(0.6), abs=0.02)
    assert (
        "failed paths of 4000" in sj.plot.sample_forecast(paths).get_legend_handles_labels()[1][0]
    )


def test_a_path_that_fails_stays_failed_and_a_forecast_says_where_it_is_undefined():
    walk = sj.StateSpace(lambda x, u: x, lambda x, u: jnp.log(x), 1.0, 0.01, 1.5, 0.0)
    with pytest.warns(RuntimeWarning, match="paths are not finite"):
        paths = sj.sample_forecast(jax.random.key(0), walk, None, None, steps=8, samples=200)
    failed = np.isnan(paths.observations[..., 0])
    assert failed.any() and (failed == np.maximum.accumulate(failed, 1)).all()
    assert (np.isnan(paths.states[..., 0]) == failed).all()
    with pytest.warns(RuntimeWarning, match="NaN at some steps"):
        sj.forecast(walk, None, None, steps=8)
