"""Backtests, against a forecast from each prefix and against the joint Gaussian."""

import pickle

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import pytest
import scipy.stats
from reference import (
    LINEAR,
    NILE,
    NILE_OPTIMUM,
    bendy,
    bendy_case,
    close,
    differences,
    exact,
    pick,
    random_linear,
)

import sigmajax as sj


def ahead_of(found, k):
    """What origin k says of the rows that exist."""
    return pick((found.means, found.covs), np.s_[k, : len(found.means) - k])


@pytest.mark.parametrize("rule", [sj.rules.symmetric(3), sj.rules.square_root()], ids=repr)
def test_a_linear_model_with_gaps(rule):
    params, ys = random_linear(0, T=9, missing=0.3)
    ys[4] = np.nan
    found = sj.backtest(LINEAR, params, ys, rule=rule, steps=3)
    for k, j in np.ndindex(9, 3):
        fields = found.means, found.covs, found.log_densities, found.errors
        if k + j >= 9:
            assert all(np.isnan(x[k, j]).all() for x in fields)
            continue
        truth = exact(params, np.vstack([ys[:k], np.full((j, 2), np.nan), ys[k + j]]))
        mean, cov = pick(truth.measurement, -1)
        close(pick(fields[:3], (k, j)), (mean, cov, truth.terms[-1]))
        np.testing.assert_allclose(found.errors[k, j], ys[k + j] - mean, atol=1e-9)


def test_a_nonlinear_model_against_each_forecast():
    z, ys, inputs = bendy_case(1, T=10)
    found = sj.backtest(bendy, z, ys, inputs=inputs, steps=4)
    for k in range(1, 7):
        known = {"inputs": inputs[:k], "future_inputs": inputs[k : k + 4]}
        ahead = sj.forecast(bendy, z, ys[:k], steps=4, **known)
        close(ahead_of(found, k), ahead[2:])
        close(pick(found.interval(0.8), k), ahead.interval(0.8))
    close(found.log_densities[:, 0], sj.log_likelihood(bendy, z, ys, inputs=inputs, per_row=True))
    assert np.nanmax(np.abs(found.errors[..., 0])) <= np.pi


def test_its_gradient_trains_on_the_error_of_several_steps():
    z, ys, inputs = bendy_case(2, T=10)

    def losses(z):
        found = sj.backtest(bendy, z, ys, inputs=inputs, steps=3)
        errors, variances = jnp.nan_to_num(found.errors), jnp.nan_to_num(found.covs)
        return jnp.stack([(errors**2).sum(), variances.sum(), jnp.nansum(found.log_densities)])

    close(jax.jit(jax.jacrev(losses))(z), differences(losses, z).T, 1e-6)


def test_a_plain_mean_of_squares_has_a_finite_gradient():
    def loss(q):
        found = sj.backtest(sj.models.local_level, {"q": q[0], "r": 15000.0}, NILE, steps=3)
        return jnp.nanmean(found.errors[1:] ** 2)

    close(jax.grad(loss)(np.array([900.0])), differences(loss, [900.0], 0.1), 1e-6)


def test_a_ragged_pool_and_a_batch():
    def run(ys):
        return sj.backtest(sj.models.local_level, NILE_OPTIMUM, ys, steps=3)

    pooled, alone = run([NILE[:30], NILE[30:50]]), run(NILE[30:50])
    batch = jax.vmap(run)(NILE[10:50].reshape(2, 20, 1))
    for name in "means", "covs", "log_densities", "errors":
        np.testing.assert_allclose(getattr(pooled, name)[1, :18], getattr(alone, name)[:18], 1e-9)
        np.testing.assert_allclose(getattr(batch, name)[1], getattr(alone, name), 1e-9)
    assert np.isnan(pooled.errors[1, 20:]).all()
    assert [line.split()[1] for line in pooled.summary().splitlines()[-3:]] == ["50", "48", "46"]


def test_a_diffuse_start_is_known_only_from_the_rows_before():
    def trend(p):
        f, h = (lambda x, u: jnp.array([x[0] + x[1], x[1]])), (lambda x, u: x[0])
        return sj.StateSpace(
            f, h, p * np.array([900, 5.0]), 15000.0, np.zeros(2), 1, diffuse=(0, 1)
        )

    ys = NILE[:12]
    found = sj.backtest(trend, 1.0, ys, steps=3)
    assert np.isinf(found.covs[:2]).all()
    assert np.isnan(found.log_densities[:2]).all()
    for k in range(2, 10):
        ahead = sj.forecast(trend, 1.0, ys[:k], steps=3)
        close(ahead_of(found, k), ahead[2:])
        sd = np.sqrt(ahead.observation_covs[..., 0])
        close(found.log_densities[k], scipy.stats.norm.logpdf(ys[k : k + 3], ahead[2], sd)[:, 0])

    def score(p):
        return jnp.nansum(sj.backtest(trend, p[0], ys, steps=3).log_densities)

    close(jax.grad(score)(np.ones(1)), differences(score, [1.0]), 1e-6)


def test_counts():
    def model(p):
        return sj.StateSpace(lambda x, u: 0.8 * x, lambda x, u: x + 1, p, sj.noise.poisson(), 0, 1)

    ys = np.random.default_rng(0).poisson(3.0, 10).astype(float)
    found = sj.backtest(model, 0.2, ys, steps=2)
    for k in 1, 5, 8:
        ahead = sj.forecast(model, 0.2, ys[:k], steps=2)
        close(ahead_of(found, k), ahead[2:])
        close(pick(found.interval(), k), ahead.interval())
        terms = sj.log_likelihood(model, 0.2, [*ys[:k], np.nan, ys[k + 1]], per_row=True)
        close(found.log_densities[k, 1], terms[-1])
    low, high = (np.asarray(x)[:, 0, 0].round(6) for x in found.interval(0.3))
    covered = float(found.summary(0.3).splitlines()[-2].split()[-1].rstrip("%"))
    assert 0 < covered < 100
    close(covered, 100 * np.mean((low <= ys) & (ys <= high)))


def test_the_summary_and_the_plot():
    params, ys = NILE_OPTIMUM | {"P0": 1e4, "m0": 1100.0}, NILE.copy()
    ys[40] = np.nan
    found = sj.backtest(sj.models.local_level, params, ys, steps=4)
    found = pickle.loads(pickle.dumps(found))
    ax = sj.plot.backtest(found)
    for j, line in enumerate(found.summary(0.8).splitlines()[-4:]):
        errors, sd = ys[j:, 0] - found.means[: 100 - j, j, 0], found.covs[: 100 - j, j, 0, 0] ** 0.5
        errors, sd = errors[np.isfinite(errors)], sd[np.isfinite(errors)]
        rms, density = np.mean(errors**2) ** 0.5, scipy.stats.norm.logpdf(errors, 0, sd).mean()
        covered = 100 * np.mean(np.abs(errors) < scipy.stats.norm.ppf(0.9) * sd)
        shown = [float(cell.rstrip("%")) for cell in line.split()]
        np.testing.assert_allclose(shown, [j + 1, 99 - j, rms, density, covered], 1e-3)
        close([x.get_ydata()[j] for x in ax.lines], [rms, np.mean(sd**2) ** 0.5])
    plt.close("all")


def test_origins_after_a_failure_are_nan():
    def model(p):
        return sj.StateSpace(lambda x, u: x, lambda x, u: x, 1.0, lambda u: u, 0.0, 1.0)

    with pytest.warns(RuntimeWarning, match="row 3"):
        found = sj.backtest(model, None, np.ones(6), inputs=[1, 1, 1, -9.0, 1, 1], steps=2)
    assert np.isfinite(found.log_densities[:2]).all()
    assert found.log_densities[2, 1] == found.log_densities[3, 0] == -np.inf
    assert np.isnan(found.means[4:]).all()


def test_forecasts_that_fail_are_not_dropped_in_silence():
    model = sj.StateSpace(lambda x, u: x - 0.5, lambda x, u: jnp.log(x), 0.01, 1e-4, 1.9, 0.01)
    with pytest.warns(RuntimeWarning, match="forecasts failed, at horizons from 4 on"):
        found = sj.backtest(model, None, np.full(8, np.log(1.9)), steps=5)
    assert "failed" in found.summary()
    assert found.summary().splitlines()[-1].split()[1:] == ["4", "nan", "-inf", "0.0%"]


def test_what_is_refused():
    shared = sj.models.local_level, NILE_OPTIMUM, NILE
    with pytest.raises(ValueError, match="iterated"):
        sj.backtest(*shared, rule=sj.rules.iterated(), steps=2)
    with pytest.raises(ValueError, match="steps"):
        sj.backtest(*shared, steps=0)
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(lambda: sj.backtest(*shared, steps=2).summary())()
