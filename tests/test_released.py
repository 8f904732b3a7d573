"""What was written against a release, or stored with it, still works.

`released/` holds the signatures and the pickled results of each release, by the version of its
format: 1 is commit f55657a, 2 is 35c09d3 and 3 is c682156. `released/store.py` made the last.
"""

import functools
import inspect
import io
import json
import operator
import pickle
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from reference import LINEAR, NILE
from released import store

import sigmajax as sj

FOLDER = Path(__file__).with_name("released")
LEVEL, PARAMS, YS = sj.models.local_level, {"q": 1469.0, "r": 15099.0}, NILE[:30]


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FOLDER / "version_1.pickle").read_bytes())


@functools.cache
def load(version):
    return pickle.loads((FOLDER / f"version_{version}.pickle").read_bytes())


@pytest.fixture(scope="module", params=[2, 3])
def later(request):
    return load(request.param)


def stored_among(calls):
    return [(version, name) for version in (2, 3) for name in calls if name in load(version)]


@pytest.mark.parametrize("version", [1, 2, 3])
def test_every_released_signature_still_binds(version):
    for name, old in json.loads((FOLDER / f"signatures_{version}.json").read_text()).items():
        now = inspect.signature(operator.attrgetter(name)(sj)).parameters
        kept = [[p.name, p.kind.name, p.default is p.empty] for p in now.values()]
        positional = [entry for entry in old if entry[1] != "KEYWORD_ONLY"]
        assert kept[: len(positional)] == positional, name
        assert all(entry in kept for entry in old), name
        assert not any(required for *entry, required in kept if [*entry, True] not in old), name


def test_the_status_codes_keep_their_numbers(stored):
    names = "CONVERGED BOUNDARY UNIDENTIFIED MAX_ITERATIONS STALLED PRECISION BAD_START"
    names += " NUMERICAL_FAILURE SINGULAR NOT_A_MAXIMUM"
    assert [type(stored["status"])(code).name for code in range(10)] == names.split()


def test_stored_results_equal_those_of_the_same_calls_now(stored):
    key = jax.random.key(0)
    now = {
        "filter": sj.filter(LEVEL, PARAMS, YS),
        "smooth": sj.smooth(LEVEL, PARAMS, YS),
        "forecast": sj.forecast(LEVEL, PARAMS, YS, steps=3),
        "diagnose": sj.diagnose(LEVEL, PARAMS, YS, burn=1),
        "simulate": sj.simulate(key, LEVEL, PARAMS, 5),
        "sample_states": sj.sample_states(key, LEVEL, PARAMS, YS, samples=2),
        "particles": sj.particle_log_likelihood(key, LEVEL, PARAMS | {"P0": 1e6}, YS),
        "predict": sj.predict(LEVEL(PARAMS), sj.Gaussian(0.0, 1.0)),
        "sigma_points": sj.rules.symmetric(5).sigma_points(2),
    }
    chex.assert_trees_all_close(now, {name: stored[name] for name in now}, rtol=1e-8)
    assert stored["diagnose"].summary() == now["diagnose"].summary()
    assert "The gradients agree." in repr(stored["check_gradients"])
    assert stored["dataset"].names == ("hare", "lynx")


def test_stored_fits_open_whole(stored):
    old = stored["fit"]
    new = sj.fit(LEVEL, PARAMS, YS, constraints=sj.positive, max_iterations=30)
    for name in ("params", "standard_errors", "covariance", "log_likelihood", "converged"):
        chex.assert_trees_all_close(getattr(new, name), getattr(old, name), rtol=1e-4)
    chex.assert_trees_all_equal_shapes_and_dtypes(new.history, old.history)
    assert set(stored["summary"].splitlines()) <= set(old.summary().splitlines())
    assert "<table>" in stored["summary"]._repr_html_()
    assert stored["fit with a label"].params["label"] == "Nile"
    assert "2 of 2 fits: converged" in stored["fits"].summary()
    assert "Status: converged" in jax.tree.map(lambda x: x[1], stored["fits"]).summary()
    assert pickle.loads(pickle.dumps(new)).summary() == new.summary()

    start = {"A": 1.0, "H": 1.0, "Q": np.eye(1) * 1e3, "R": 1e4, "m0": 0.0, "P0": 1e10}
    fixed = dict.fromkeys(["A", "H", "m0", "P0"], True)
    again = sj.em(LINEAR, start, YS, fixed=fixed, max_iterations=5)
    chex.assert_trees_all_close(again.history, stored["em"].history, rtol=1e-8)
    assert again.summary().splitlines()[:-1] == stored["em"].summary().splitlines()
    assert "P0 is far wider" in again.summary().splitlines()[-1]


def test_stored_rules_and_models_still_run(stored):
    rule, taylor, _, system = stored["settings"]
    assert (rule, taylor) == (sj.rules.symmetric(5), sj.rules.taylor())
    chex.assert_trees_all_close(
        sj.log_likelihood(system, None, YS), stored["filter"].log_likelihood
    )


@pytest.mark.parametrize(("version", "name"), stored_among(store.INFERENCE))
def test_inference_is_unchanged(version, name):
    now, later = store.INFERENCE[name](), load(version)
    assert type(now) is type(later[name])
    chex.assert_trees_all_close(now, later[name], rtol=1e-8)
    if name in later["intervals"]:
        chex.assert_trees_all_close(later[name].interval(0.9), later["intervals"][name])


@pytest.mark.parametrize(("version", "name"), stored_among(store.REPORTS))
def test_reports_open_whole(version, name):
    later = load(version)
    summary = later[name].summary()
    assert set(later["summaries"][name].splitlines()) <= set(summary.splitlines())
    assert pickle.loads(pickle.dumps(later[name])).summary() == summary


def test_fits_of_version_3_still_serve():
    third, ys = load(3), store.YS
    fit = third["diffuse fit of a covariance"]
    ends = sj.profile(store.pair, fit, store.PAIRS)
    assert ends.lower["R"][0, 1] < fit.params["R"][0, 1] < ends.upper["R"][0, 1]
    robust = third["robust fit"]
    chex.assert_trees_all_close(robust.derived(dict).standard_error, robust.standard_errors)
    assert third["fit by label"].params.q == third["fit by label"].params["q"]
    with pytest.raises(ValueError, match="had a log_prior"):
        sj.profile(LEVEL, third["fit with a prior"], ys)
    assert sj.check_likelihood(
        store.key(), LEVEL, third["fit with a prior"], ys, log_prior=store.prior
    )


def test_the_other_results_open_whole(later):
    fit = later["fit"]
    chex.assert_trees_all_close(fit.derived(lambda p: p["q"] / p["r"]), later["derived"])
    assert fit.status is later["status"] is sj.Status.CONVERGED
    assert "<table>" in later["summary"]._repr_html_()
    assert "2 of 2 fits" in later["fits"].summary()
    assert "The gradients agree." in repr(later["check_gradients"])
    assert later["dataset"].names == ("hare", "lynx")
    chex.assert_trees_all_close(
        later["custom forecast"].interval(0.9), later["intervals"]["custom forecast"]
    )


def test_settings_still_run(later):
    assert later["rules"] == store.rules()
    assert repr(later["constraints"]) == repr(store.OTHERS["constraints"]())
    for name in later["noise"]:
        model = store.noise_models()[name]
        assert type(later["noise"][name]) is type(model)
        assert vars(later["noise"][name]) == vars(model)
    chex.assert_trees_all_close(
        sj.log_likelihood(store.counted(later["noise"]["poisson"]), None, store.COUNTS),
        sj.log_likelihood(store.counted(sj.noise.poisson()), None, store.COUNTS),
    )
    chex.assert_trees_all_close(
        sj.log_likelihood(later["system"], None, YS), later["filter"].log_likelihood
    )


class NameCollector(pickle.Unpickler):
    def find_class(self, module, name):
        self.modules.add(module)
        return super().find_class(module, name)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_pickles_name_only_public_modules(version):
    """Everything that a release stored, stored again. A model's own functions are the user's."""
    old = pickle.loads((FOLDER / f"version_{version}.pickle").read_bytes())
    results = {name: value for name, value in old.items() if name not in ("settings", "system")}
    reader = NameCollector(io.BytesIO(pickle.dumps(results)))
    reader.modules = set()
    assert reader.load().keys() == results.keys()
    ours = {module for module in reader.modules if module.startswith("sigmajax")}
    assert ours <= {"sigmajax", "sigmajax.datasets", "sigmajax.noise", "sigmajax.rules"}


def test_the_exported_types_are_those_of_the_results(stored, later):
    results = {
        sj.Fit: later["fit"],
        sj.History: later["fit"].history,
        sj.Derived: later["derived"],
        sj.Filtered: stored["filter"],
        sj.Smoothed: stored["smooth"],
        sj.Forecast: later["custom forecast"],
        sj.Simulation: stored["simulate"],
        sj.Diagnostics: stored["diagnose"],
        sj.GradientCheck: later["check_gradients"],
        sj.Report: later["summary"],
        sj.Constraint: sj.interval(0, 1),
        sj.noise.Noise: sj.noise.poisson(),
        sj.rules.Rule: sj.rules.iterated(),
    }
    assert all(isinstance(value, kind) for kind, value in results.items())


def test_a_stored_differential_equation_opens_by_either_name():
    stored = pickle.dumps(sj.discretize(operator.sub, 1.0, 0.5), protocol=0)
    assert b"sigmajax._" not in stored
    former = stored.replace(b"csigmajax\n_", b"csigmajax._model.discretize\n_")
    for f, Q in map(pickle.loads, (stored, former)):
        chex.assert_trees_all_close([f(1.0, 0.0)[0], Q(0.0)[0, 0]], [np.e**0.5, (np.e - 1) / 2])
