import gc
import os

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
