import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from reference import autoregression

import sigmajax as sj

SCRIPT = [sys.executable, str(Path(__file__).with_name("sharded.py"))]


def working_memory(function, *shape):
    def run(m0, ys, inputs):  # Five parameters, so that a gradient takes reverse mode.
        return sj.log_likelihood(sj.models.coordinated_turn, {"m0": m0}, ys, inputs=inputs)

    args = jax.ShapeDtypeStruct((*shape, 2), float), jax.ShapeDtypeStruct(shape, float)
    compiled = jax.jit(function(run)).lower(np.ones(5), *args).compile()
    return compiled.memory_analysis().temp_size_in_bytes


def test_the_likelihoods_memory_does_not_grow_with_time():
    assert working_memory(lambda f: f, 1_000_000) <= working_memory(lambda f: f, 1000) + 1000


@pytest.mark.thorough
def test_a_gradient_over_a_million_steps_stores_little_more_than_the_states():
    assert working_memory(jax.grad, 1_000_000) < 0.5e9


@pytest.mark.thorough
def test_several_devices():
    subprocess.run(SCRIPT, check=True, timeout=400)


@pytest.mark.thorough
def test_two_processes():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [subprocess.Popen([*SCRIPT, str(port), str(rank)]) for rank in (0, 1)]
    try:
        assert [process.wait(300) for process in processes] == [0, 0]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    "function",
    [
        jax.grad(sj.log_likelihood, 1),
        sj.smooth,
        lambda *args: sj.score(*args, method="sensitivity"),
        lambda *args: sj.fit(*args).params,
        lambda *args: sj.em(*args, information=None).params,
        lambda *args: sj.particle_log_likelihood(jax.random.key(0), *args),
    ],
    ids=["gradient", "smooth", "sensitivity", "fit", "em", "particles"],
)
@pytest.mark.sample("gradient", "smooth", "fit")
def test_it_lowers_for_cuda(function):
    batch = jax.vmap(
        lambda ys: jax.tree.leaves(function(autoregression, {"a": 0.5, "q": 1.0, "r": 1.0}, ys))
    )
    text = jax.export.export(jax.jit(batch), platforms=["cuda"])(np.ones((3, 10))).mlir_module()
    assert "stablehlo.while" in text
    assert "xla_cpu" not in text
    assert "lapack" not in text
