import gc
import os
import tempfile

import jax
import matplotlib
import pytest

matplotlib.use("Agg")
jax.config.update("jax_enable_x64", True)
gc.set_threshold(100_000)  # Tracing makes many objects, and collecting would take a fifth of it.

# Most tests compile for far longer than they run, and unoptimised machine code halves that.
QUICK_COMPILE = not os.environ.get("SIGMAJAX_OPTIMIZE")
if QUICK_COMPILE and jax.__version_info__[:2] == (0, 10):
    os.environ.setdefault("XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false")


def pytest_configure(config):
    """The workers and the tests' subprocesses share compiled code on disk, for one run."""
    if "JAX_COMPILATION_CACHE_DIR" not in os.environ:
        folder = tempfile.TemporaryDirectory()
        config.add_cleanup(folder.cleanup)
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder.name
    os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0.02"
    jax.config.update("jax_compilation_cache_dir", os.environ["JAX_COMPILATION_CACHE_DIR"])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.02)


@pytest.fixture(autouse=True)
def compiler_effort(request):
    optimized = request.node.get_closest_marker("optimized")
    jax.config.update("jax_disable_most_optimizations", QUICK_COMPILE and not optimized)


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    for item in items:
        sample = item.get_closest_marker("sample")
        if sample and item.callspec.id not in sample.args:
            item.add_marker(pytest.mark.thorough)
