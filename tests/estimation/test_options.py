"""Nothing that is given to `fit`, or with a `Fit`, is dropped in silence."""

import dataclasses
import pickle

import jax
import numpy as np
import optax
import pandas as pd
import pytest
from numpyro.distributions import constraints as theirs
from reference import close

import sigmajax as sj
from sigmajax.estimation.convergence import _site
from sigmajax.estimation.objective import _options

KEY, RNG = jax.random.key(0), np.random.default_rng(0)
PAIRS, REGIME = RNG.normal(size=(60, 2)) @ np.array([[1.0, 1.0], [0.0, 1.0]]), np.arange(60) % 2


def mean_of(p):
    return sj.StateSpace(lambda x, u: x, lambda x, u: x + p["m"], 0.0, 1.0, 0.0, 0.0)


@jax.tree_util.register_static
class Leafless:
    pass


@pytest.mark.parametrize("argument", ["constraints", "fixed"])
@pytest.mark.parametrize("value", [theirs.simplex, theirs.interval(0.0, 1.0), Leafless()])
def test_a_foreign_value_is_refused_even_if_it_is_a_pytree(argument, value):
    for spec in value, {"m": value}, {"m": [None, value]}:
        with pytest.raises((TypeError, ValueError), match=f"{argument} for 'm' must be"):
            sj.fit(mean_of, {"m": np.full(2, 0.5)}, PAIRS, **{argument: spec})


def test_a_class_of_ones_own_still_holds_constraints():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Params:
        m: float
        other: float

    model, options = lambda p: mean_of({"m": p.m}), {"fixed": Params(False, True)}
    fit = sj.fit(model, Params(1.0, 0.0), [-1.0], constraints=Params(sj.positive, None), **options)
    assert fit.status == sj.Status.BOUNDARY


def by_regime(p):
    R = lambda u: p["R"][u]  # noqa: E731
    return sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, R, np.zeros(2), 0.0)


@pytest.mark.parametrize("spec", [[sj.covariance] * 2, sj.covariance], ids=["each", "all"])
def test_every_matrix_of_a_stack_is_a_covariance(spec):
    start = {"R": np.stack([np.eye(2)] * 2)}
    fit = sj.fit(by_regime, start, PAIRS, inputs=REGIME, constraints={"R": spec})
    close(fit.params["R"], np.stack([y.T @ y / 30 for y in (PAIRS[::2], PAIRS[1::2])]), 1e-5)
    assert "6 free parameters" in fit.summary()


def test_a_covariance_with_fixed_entries_stays_one_where_the_model_would_not_mind():
    def model(p):
        return sj.StateSpace(lambda x, u: x, lambda x, u: x, 0.0, p + 2 * np.eye(2), [0, 0], 0)

    ys, held = 2 * PAIRS[:, [0, 0]] + 0.1 * PAIRS, np.eye(2, dtype=bool)
    fit = sj.fit(model, np.eye(2), ys, constraints=sj.covariance, fixed=held)
    assert 0.9 < fit.params[0, 1] < 1 + 1e-6


@pytest.mark.parametrize(
    ("optimizer", "tolerance"),
    [
        (optax.chain(optax.adam(0.004), optax.apply_every(12)), 1e-3),
        (optax.adam(optax.linear_schedule(0.0, 0.05, 10, transition_begin=20)), 1e-3),
        (optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-3)), 1e-3),
        (optax.contrib.sam(optax.adam(0.05), optax.sgd(1e-3), opaque_mode=True), 1e-3),
    ],
    ids=["apply_every", "late schedule", "sam", "opaque sam"],
)
def test_an_optimiser_may_wait_or_want_other_arguments(optimizer, tolerance):
    options = {"optimizer": optimizer, "information": None}
    fit = sj.fit(mean_of, {"m": 0.3}, 1 + PAIRS[:, 0], **options)
    assert fit.converged
    close(fit.params["m"], 1 + PAIRS[:, 0].mean(), tolerance)


@pytest.mark.parametrize(
    "call",
    [
        lambda fit, ys, **prior: sj.profile(mean_of, fit, ys, **prior),
        lambda fit, ys, **prior: sj.check_likelihood(KEY, mean_of, fit, ys, **prior),
    ],
    ids=["profile", "check_likelihood"],
)
def test_a_fit_is_taken_only_with_its_own_prior(call):
    ys, prior = np.array([-1.0, 1.2, 0.1, -0.3]), lambda p: -50 * p["m"] ** 2
    fit, plain = (sj.fit(mean_of, {"m": 0.3}, ys, log_prior=x) for x in (prior, None))
    call(fit, ys, log_prior=lambda p: prior(p) + 7)
    with pytest.raises(ValueError, match="had a log_prior"):
        call(fit, ys)
    with pytest.raises(ValueError, match="had a log_prior"):
        jax.jit(call)(fit, ys)
    with pytest.raises(ValueError, match="had no log_prior"):
        call(plain, ys, log_prior=prior)
    with pytest.raises(ValueError, match="another log_prior"):
        call(fit, ys, log_prior=lambda p: 2 * prior(p))


def levels(p):
    return sj.StateSpace(lambda x, u: x, lambda x, u: x + p[u], 0.0, 1.0, 0.0, 0.0)


def fit_levels(count, **options):
    ys, u = np.random.default_rng(0).normal(size=(2, count)), np.tile(np.arange(count), 2)
    return sj.fit(levels, np.zeros(count), ys.ravel(), inputs=u, **options), ys.mean(0)


@pytest.mark.parametrize(
    ("count", "information", "advice"),
    [
        (1001, "auto", '"observed" to wait'),
        (1001, "robust", "limited to 200"),
        (5000, "observed", "too large"),
    ],
)
def test_an_estimate_of_very_many_parameters_comes_without_errors(count, information, advice):
    with pytest.warns(RuntimeWarning, match=f"no standard errors.*{advice}"):
        fit, means = fit_levels(count, information=information)
    close(fit.params, means, 1e-4)
    assert fit.covariance is None and np.isnan(fit.standard_errors).all()
    summary = pickle.loads(pickle.dumps(fit)).summary()
    assert advice in summary and len(summary.splitlines()) < 60
    assert len(fit.table()["estimate"]) == count


def test_errors_can_be_asked_for_and_lack_of_memory_loses_no_estimate(monkeypatch):
    monkeypatch.setattr(_options, "_MOST_UNASKED", 2)
    close(fit_levels(3, information="observed")[0].standard_errors, np.full(3, 0.5**0.5), 1e-6)

    monkeypatch.setattr(_site, "measure_shape", lambda *_, **__: np.empty(2**55))
    with pytest.warns(RuntimeWarning, match="more memory than there is"):
        fit, means = fit_levels(3, information="observed")
    close(fit.params, means, 1e-4)
    assert "Nor is the optimum checked" in fit.summary()


def test_pandas_flags_and_constraints_follow_the_labels_of_the_start():
    start, means = {"m": pd.Series({"a": 3.0, "b": 4.0})}, PAIRS.mean(0)
    fit = sj.fit(mean_of, start, PAIRS, fixed={"m": pd.Series({"b": True, "a": False})})
    close(fit.params["m"], np.array([means[0], 4.0]), 1e-6)
    bounds = pd.Series({"b": sj.interval(2, 9), "a": sj.interval(-9, 9)})
    close(
        sj.fit(mean_of, start, PAIRS, constraints={"m": bounds}).params["m"],
        np.array([means[0], 2]),
        1e-4,
    )
    with pytest.raises(ValueError, match="must have the labels of 'm'"):
        sj.fit(mean_of, start, PAIRS, fixed={"m": pd.Series({"a": True, "c": False})})
    with pytest.warns(RuntimeWarning, match="matched by position"):
        sj.fit(mean_of, {"m": np.ones(2)}, PAIRS, fixed={"m": pd.Series({"b": True, "a": False})})
    with pytest.raises(TypeError, match=r"Pass fit\.params"):
        sj.smooth(mean_of, fit, PAIRS)


def test_em_may_end_on_the_bound_of_an_interval():
    def level(p):
        return sj.StateSpace(lambda x, u: 0 * x, lambda x, u: x + p["m"], 0.01, 1.0, 0.0, 0.0)

    fit = sj.em(level, {"m": 0.5}, PAIRS[:, 0] + 5, constraints=sj.interval(0, 1))
    assert fit.status == sj.Status.BOUNDARY
    close(fit.params["m"], 1.0, 1e-6)
