"""A fit that Python drives: its batches, its threads, its cheaper probes, and what it says."""

import io
import os
import subprocess
import sys
import threading

import chex
import jax
import numpy as np
import pytest
from jax.experimental.xla_metadata import set_xla_metadata
from reference import NILE, bendy, bendy_case, close, compilations, fit_nile, pick

import sigmajax as sj
from sigmajax._xla import doing, driving, narrated, narration, side_by_side, with_own_settings
from sigmajax.estimation.objective import _curvature, _likelihood, _objective

WINDOWS = np.stack([NILE[:50], NILE[25:75], np.full((50, 1), np.inf)])


def numbers(fit):
    return fit.params, fit.standard_errors, fit.log_likelihood


def test_an_eager_vmap_compiles_no_more_than_one_fit_does():
    alone = [fit_nile(ys=ys) for ys in WINDOWS[:2]]
    with pytest.warns(RuntimeWarning, match="ys holds inf"):
        fit_nile(ys=WINDOWS[2])
    with compilations() as names:
        batch = jax.vmap(lambda ys: fit_nile(ys=ys), 1)(WINDOWS.swapaxes(0, 1))
    assert not [name for name in names if "_compiled_whole" in name]
    assert batch.status.tolist() == [fit.status for fit in alone] + [sj.Status.BAD_START]
    for i, fit in enumerate(alone):
        close(pick(numbers(batch), i), numbers(fit), 1e-6)


@pytest.mark.thorough
@pytest.mark.parametrize("estimate", [sj.fit, sj.em])
def test_only_a_large_batch_is_compiled_whole(estimate, monkeypatch):
    def run():
        def one(q, ys):
            start = {"q": q, "r": 1e4}
            return estimate(sj.models.local_level, start, ys, constraints=sj.positive)

        with compilations() as names:
            fits = jax.vmap(one)(np.array([1e3, 3e3]), WINDOWS[:2, :49])
        return fits, ["_compiled_whole" in name for name in names]

    (driven, first), (_, again) = run(), run()
    monkeypatch.setattr(driving, "_MOST_MEMBERS", 1)
    whole, large = run()
    assert (any(first), again, any(large)) == (False, [], True)
    chex.assert_trees_all_equal_shapes_and_dtypes(driven, whole)
    chex.assert_trees_all_close(numbers(driven), numbers(whole), rtol=1e-4)


def test_threads_keep_the_order_the_settings_and_the_errors():
    close(side_by_side(lambda x: {"y": 2 * x}, np.arange(9.0)), {"y": 2 * np.arange(9.0)}, 0)
    with jax.enable_x64(False):
        assert not side_by_side(lambda _: np.array(jax.config.jax_enable_x64), np.ones(3)).any()
    read = with_own_settings(side_by_side)
    assert read(lambda _: jax.default_matmul_precision.value == "highest", np.ones(3)).all()
    with pytest.raises(ZeroDivisionError):
        side_by_side(lambda x: 1 // int(x), np.arange(3))


def test_threads_are_used_only_if_they_have_all_of_the_callers_context():
    caller = threading.current_thread()

    def elsewhere(_):
        return np.array(threading.current_thread() is not caller)

    for run in side_by_side, with_own_settings(side_by_side):
        assert run(elsewhere, np.ones(3)).all() == (os.cpu_count() > 1)
    for context in jax.set_mesh, lambda _: set_xla_metadata(mark="1"):
        with context(jax.make_mesh((1,), ("series",))):
            assert not side_by_side(elsewhere, np.ones(3)).any()


def test_cheaper_probes_change_no_verdict_and_no_error(monkeypatch):
    z, ys, inputs = bendy_case(0, 60)

    def run():
        return sj.fit(bendy, z, ys, inputs=inputs, constraints=sj.positive, fixed=np.arange(7) > 4)

    plain = run()
    monkeypatch.setattr(_likelihood, "_SECONDS_PER_ROW", 1.0)
    monkeypatch.setattr(_curvature, "_ONE_SIDED_REACH", 0)  # Those have a test of their own.
    with compilations() as names:
        cheap = run()
    assert names == ["jit(_value)"]
    assert cheap.status == plain.status == sj.Status.CONVERGED
    assert cheap.summary() == plain.summary()


@pytest.fixture
def passes(monkeypatch):
    """Every pass counts as slow. For each that has rows, the list gains its count of series."""
    found, along = [], _objective._along

    def noted(likelihood, *rest, **options):
        found.extend([likelihood.ys.shape[:-2]] * (likelihood.seconds() > 0))
        return along(likelihood, *rest, **options)

    monkeypatch.setattr(_likelihood, "_SECONDS_PER_ROW", 1.0)
    monkeypatch.setattr(_objective, "_along", noted)
    return found


def level_fit(ys, start=1e4, **options):
    start = {"q": start, "r": start}
    return sj.fit(sj.models.local_level, start, ys, constraints=sj.positive, **options)


def levels(*shape):
    steps, noise = np.random.default_rng(0).normal(size=(2, *shape, 1))
    return steps.cumsum(-2) + noise


@pytest.mark.parametrize("shape", [(300,), (3, 60)], ids=["single", "pooled"])
@pytest.mark.sample("single")
def test_a_slow_fit_takes_fewer_or_shorter_passes_to_the_same_end(shape, request):
    plain = level_fit(ys := levels(*shape))
    passes = request.getfixturevalue("passes")
    cheap = level_fit(ys)
    assert cheap.status == plain.status == sj.Status.CONVERGED
    close(numbers(cheap), numbers(plain), 1e-4)
    assert cheap.iterations == plain.iterations
    # The start, each iteration, and one probe for each parameter: of all, or of each half.
    assert passes == ([()] if len(shape) == 1 else [(2,), (2,)]) * int(cheap.iterations + 3)


@pytest.mark.thorough
def test_steps_to_one_side_leave_the_verdict_on_a_kink(request):
    def run():
        return level_fit(levels(300), 2.0, log_prior=lambda p: -50 * abs(p["q"] - 1))

    plain = run()
    request.getfixturevalue("passes")
    assert run().summary() == plain.summary()


class Stream(io.StringIO):
    def __init__(self, terminal):
        super().__init__()
        self.isatty, self.written = lambda: terminal, threading.Event()

    def flush(self):
        self.written.set()


@pytest.mark.parametrize(
    ("terminal", "progress", "speaks"),
    [(True, None, True), (True, False, False), (False, None, False), (False, True, True)],
)
def test_a_long_call_speaks_to_whoever_is_watching(terminal, progress, speaks, monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := Stream(terminal))
    monkeypatch.setattr(narration, "PATIENCE", 0.05)
    with narrated("fit", progress), doing("iteration 1"), doing("compiling"):
        assert stream.written.wait(30 if speaks else 0.2) == speaks
    assert stream.getvalue().startswith("sigmajax: fit, ") == speaks


def test_a_short_call_is_silent(monkeypatch):
    monkeypatch.setattr("sys.stderr", stream := Stream(terminal=True))
    monkeypatch.setattr(narration, "PATIENCE", 1e3)
    fit_nile()
    assert not stream.getvalue()


@pytest.mark.parametrize("name", ["fit", "em", "check_likelihood"])
@pytest.mark.sample("fit")
def test_compiling_is_named(name, monkeypatch):
    def model(q):
        return sj.StateSpace(lambda x, u: jax.numpy.arcsinh(x), lambda x, u: x, q, 1.0, 0.0, 1.0)

    monkeypatch.setattr("sys.stderr", stream := Stream(terminal=True))
    monkeypatch.setattr(narration, "PATIENCE", 0.01)
    key = [jax.random.key(0)] * (name == "check_likelihood")
    getattr(sj, name)(*key, model, 1.0, 3 * np.sin(np.arange(30.0)))
    lines = stream.getvalue().splitlines()
    assert any(x.startswith(f"sigmajax: {name}, ") and x.endswith("compiling") for x in lines)


RERUN = """
import sys, jax, sigmajax as sj
from sigmajax._xla import narration

narration.PATIENCE, events = 0.01, []
jax.config.update("jax_enable_x64", True)
jax.config.update("jax_compilation_cache_dir", sys.argv[1] or None)
jax.config.update("jax_persistent_cache_min_compile_time_secs", 0)
jax.monitoring.register_event_listener(lambda event, **_: events.append(event.split("/")[-1]))
model = lambda p: sj.StateSpace(lambda x, u: jax.numpy.arcsinh(x), lambda x, u: x, *p, 0.0, 1.0)
ys = sj.datasets.nile().ys / 500
sj.smooth(model, sj.fit(model, (1.0, 1.0), ys, constraints=sj.positive, progress=True).params, ys)
print(events.count("compile_requests_use_cache"), events.count("cache_hits"))
"""


@pytest.mark.thorough
def test_a_second_process_compiles_nothing_and_one_without_a_cache_is_told(tmp_path):
    def run(folder):
        done = subprocess.run([sys.executable, "-c", RERUN, folder], capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        asked, found = map(int, done.stdout.split()[-2:])
        return asked, found, done.stderr.count("jax_compilation_cache_dir")

    (asked, *first), second = run(tmp_path), run(tmp_path)
    assert asked > 0
    assert (first, second) == ([0, 0], (asked, asked, 0))
    assert run("")[2] == 1
