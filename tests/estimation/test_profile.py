"""Profiles and derived values, against the closed forms of Gaussian samples."""

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.stats
from reference import NILE, close, compilations, fit_nile

import sigmajax as sj

YS = np.random.default_rng(0).normal(3.0, 2.0, 12)
CUT = scipy.stats.chi2.ppf(0.95, 1)


def sample(p):
    return sj.StateSpace(
        lambda x, u: x, lambda x, u: p["mean"] + x, 0.0, p["r"], 0 * p["mean"], 0.0
    )


def variance_ends(ys):
    def excess(ratio):
        return len(ys) * (np.log(ratio) + 1 / ratio - 1) - CUT

    return [ys.var() * scipy.optimize.brentq(excess, *ends) for ends in ((0.01, 1), (1, 100))]


class TestASample(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_the_ends_and_a_derived_error(self):
        @self.variant
        def run(ys):
            fit = sj.fit(sample, {"mean": 0.0, "r": 1.0}, ys, constraints={"r": sj.positive})
            return sj.profile(sample, fit, ys), fit.derived(lambda p: jnp.sqrt(p["r"]))

        (ends, sd), reach = run(YS), YS.std() * np.sqrt(np.expm1(CUT / 12))
        close(
            [ends.lower["mean"], ends.upper["mean"]], [YS.mean() - reach, YS.mean() + reach], 1e-5
        )
        close([ends.lower["r"], ends.upper["r"]], variance_ends(YS), 1e-5)
        close(sd, [YS.std(), YS.std() / np.sqrt(24)], 1e-5)


def test_the_entries_of_a_covariance():
    ys = np.random.default_rng(1).multivariate_normal([0, 0], [[1, 0.8], [0.8, 2]], 15)
    ys -= ys.mean(0)
    start, fixed = {"mean": np.zeros(2), "r": np.eye(2)}, {"mean": True}
    fit = sj.fit(sample, start, ys, constraints={"r": sj.covariance}, fixed=fixed)
    ends = sj.profile(sample, fit, ys)
    for i in range(2):
        close([ends.lower["r"][i, i], ends.upper["r"][i, i]], variance_ends(ys[:, i]), 1e-4)
    close([ends.lower["mean"], ends.upper["mean"]], [np.zeros(2)] * 2, 0)

    def loss(logs, c):
        cov = np.array([[np.exp(logs[0]), c], [c, c**2 / np.exp(logs[0]) + np.exp(logs[1])]])
        return -scipy.stats.multivariate_normal.logpdf(ys, cov=cov).sum()

    for c in (ends.lower["r"][0, 1], ends.upper["r"][1, 0]):
        fall = fit.log_likelihood + scipy.optimize.minimize(loss, [0, 0], (float(c),)).fun
        close(2 * fall, CUT, 1e-4)


def test_ends_that_the_data_do_not_bound():
    def model(p):
        return sj.models.local_level({"q": p["q"], "r": p["a"] * p["b"]})

    ys = np.resize([1.0, -1.0], 40)
    fit = sj.fit(model, {"a": 1, "b": 2, "q": 1}, ys, constraints=sj.positive)
    ends = sj.profile(model, fit, ys)
    assert [*ends.lower.values(), ends.upper["a"], ends.upper["b"]] == [0, 0, 0, np.inf, np.inf]
    at_end = {"q": ends.upper["q"], "r": 1.0}
    other = sj.fit(sj.models.local_level, at_end, ys, constraints=sj.positive, fixed={"q": True})
    close(2 * (fit.log_likelihood - other.log_likelihood), CUT, 1e-4)


def test_a_profile_compiles_nothing_and_refuses_other_data():
    fit = fit_nile()
    assert "far from quadratic in q" in fit.summary()
    with compilations() as names:
        ends = sj.profile(sj.models.local_level, fit, NILE)
    assert not names
    curve = sj.plot.profile(ends, name="q").lines[0]
    assert curve.get_xdata()[np.argmax(curve.get_ydata())] == fit.params["q"]
    with pytest.raises(ValueError, match="these arguments give"):
        sj.profile(sj.models.local_level, fit, NILE[:90])


def test_a_long_series_needs_no_profile():
    ys = jax.random.normal(jax.random.key(0), (1000,))
    fit = sj.fit(sample, {"mean": 0.0, "r": 1.0}, ys, constraints={"r": sj.positive})
    assert "profile" not in fit.summary()
