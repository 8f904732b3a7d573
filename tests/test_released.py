"""What was written against version 0.1.0, or stored with it, still works.

`released/version_1.pickle` was made by that version, from the first 30 rows of the Nile data.
"""

import inspect
import json
import operator
import pickle
from pathlib import Path

import chex
import jax
import numpy as np
import pytest
from reference import LINEAR, NILE

import sigmajax as sj

FOLDER = Path(__file__).with_name("released")
LEVEL, PARAMS, YS = sj.models.local_level, {"q": 1469.0, "r": 15099.0}, NILE[:30]


@pytest.fixture(scope="module")
def stored():
    return pickle.loads((FOLDER / "version_1.pickle").read_bytes())


def test_every_released_signature_still_binds():
    for name, old in json.loads((FOLDER / "signatures.json").read_text()).items():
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
    assert stored["em"].summary() == again.summary()


def test_stored_rules_and_models_still_run(stored):
    rule, taylor, _, system = stored["settings"]
    assert (rule, taylor) == (sj.rules.symmetric(5), sj.rules.taylor())
    chex.assert_trees_all_close(
        sj.log_likelihood(system, None, YS), stored["filter"].log_likelihood
    )
