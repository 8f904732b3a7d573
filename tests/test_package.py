import re
import subprocess
import sys
from pathlib import Path

import pytest

import sigmajax as sj

LAYERS = [
    ["_xla"],
    ["_linalg"],
    ["_model", "noise", "rules"],
    ["_problem"],
    ["inference"],
    ["estimation"],
    ["models", "datasets", "plot", "_released", "__main__", "__init__"],
]
DEPTH = {part: depth for depth, parts in enumerate(LAYERS) for part in parts}


def python(*args, **options):
    return subprocess.run(
        [sys.executable, *args], check=True, text=True, stdout=subprocess.PIPE, **options
    ).stdout


def test_the_demonstration_gives_the_reference_values(tmp_path):
    text = python("-m", "sigmajax", cwd=tmp_path)
    assert "Status: converged." in text
    assert "Log-likelihood 8.27817" in text
    reference = {
        "alpha": 0.52438,
        "beta": 0.025260,
        "gamma": 0.80966,
        "delta": 0.024372,
        "sd_q": 0.18041,
        "sd_r": 0.04689,
    }
    for name, value in reference.items():
        estimate, error = map(float, re.search(rf"^{name} +(\S+) +(\S+)", text, re.M).groups())
        assert estimate == pytest.approx(value, rel=5e-5)
        assert error > 0


def test_importing_changes_no_setting_and_float32_is_enough():
    python(
        "-W",
        "error",
        "-c",
        """if True:
        import os, sys, jax
        before = dict(os.environ), dict(jax.config.values)
        import sigmajax as sj
        assert dict(os.environ) == before[0]
        assert all(jax.config.values[name] == value for name, value in before[1].items())
        assert "matplotlib" not in sys.modules
        params, ys = {"q": 1469.18, "r": 15098.5}, sj.datasets.nile().ys
        value = sj.log_likelihood(sj.models.local_level, params, ys)
        assert value.dtype == "float32" and abs(value + 644.97755) < 1e-3
        """,
    )


def test_imports_point_down_the_layers():
    package = Path(sj.__file__).parent
    for file in package.rglob("*.py"):
        own = DEPTH[file.relative_to(package).parts[0].removesuffix(".py")]
        for target in re.findall(r"^from sigmajax\.(\w+)", file.read_text(), re.M):
            assert DEPTH[target] <= own, f"{file.name} imports {target}"
