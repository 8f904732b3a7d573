"""What `fit` accepts, the rest of the workflow accepts."""

import jax
import numpy as np
import pytest
from reference import LINEAR, bendy, bendy_case, close, exact, pick, random_linear

import sigmajax as sj

LENGTHS = 15, 9


@pytest.mark.thorough
def test_each_series_gets_its_own_results_and_a_forecast_from_its_own_end():
    z, ys, inputs = bendy_case(0)
    pooled, padded = np.stack([ys, ys]), np.stack([inputs, inputs])
    pooled[1, 9:] = padded[1, 9:] = np.nan
    future = np.full((2, 3), 0.2)
    filtered, smoothed = (run(bendy, z, pooled, inputs=padded) for run in (sj.filter, sj.smooth))
    ahead = sj.forecast(bendy, z, pooled, inputs=padded, steps=3, future_inputs=future)
    terms = sj.log_likelihood(bendy, z, pooled, inputs=padded, per_row=True)
    for i, rows in enumerate(LENGTHS):
        alone = {"model": bendy, "params": z, "ys": ys[:rows], "inputs": inputs[:rows]}
        close(
            [filtered.means[i, :rows], smoothed.covs[i, :rows]],
            [sj.filter(**alone).means, sj.smooth(**alone).covs],
        )
        close(pick(ahead, i), sj.forecast(**alone, steps=3, future_inputs=future[i]))
        close(terms[i, :rows].sum(), sj.filter(**alone).log_likelihood)
        close(terms[i, :4].sum(), sj.filter(bendy, z, ys[:4], inputs=inputs[:4]).log_likelihood)


@pytest.mark.thorough
def test_paths_particles_and_tests():
    params, ys = random_linear(0, T=12, missing=0.2)
    pooled, key = ys.reshape(2, 6, 2), jax.random.key(0)
    truths = [exact(params, y) for y in pooled]
    paths = sj.sample_states(key, LINEAR, params, pooled, samples=20_000)
    close(paths.mean(1), np.stack([truth.smoothed[0] for truth in truths]), 0.03)
    estimate = sj.particle_log_likelihood(key, LINEAR, params, pooled, particles=50_000)
    assert estimate == pytest.approx(sum(truth.log_likelihood for truth in truths), abs=0.2)

    checks = sj.diagnose(LINEAR, params, pooled)
    z = np.stack([sj.diagnose(LINEAR, params, y).standardized_innovations for y in pooled])
    close(checks.mean_nis.statistic, np.nanmean(z**2))
    for entry, centred in enumerate(np.moveaxis(z - np.nanmean(z, (0, 1)), 2, 0)):
        measured = [series[~np.isnan(series)] for series in centred]  # Lags count these.
        lagged = sum(series[1:] @ series[:-1] for series in measured) / np.nansum(centred**2)
        close(checks.autocorrelations[0, entry], lagged)
    assert "normalized innovations" in checks.summary()


@pytest.mark.filterwarnings("ignore:sigmajax")
def test_one_failed_series_leaves_the_pool_no_gradient():
    ys, params = np.array([[1.0, 2.0], [3.0, np.inf]])[..., None], {"q": 1.0, "r": 2.0}
    for differentiate in jax.grad, jax.jacfwd:
        found = differentiate(lambda p: sj.log_likelihood(sj.models.local_level, p, ys))(params)
        assert found == {"q": 0, "r": 0}
