import ast
import collections
import graphlib
import itertools
import re
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

import sigmajax as sj

ORDER = {
    "sigmajax": """_xla _linalg _beliefs _options _report noise _model rules _system _engines
        _problem inference estimation datasets models plot _released __init__ __main__""",
    "sigmajax.inference": "failures _runs particles",
    "sigmajax.estimation": """_status parameters optimizers gradients objective convergence results
        fit em profile checking _information _sample_forecast""",
}
"""The parts of a package, lowest first, as `docs/architecture.md` gives them."""

ROOT = Path(sj.__file__).parent


def imports(file):
    """The package's modules that a file imports, wherever in it that happens, and by name too."""
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.Call) and re.search(
            "import_module|__import__", ast.dump(node.func)
        ):
            yield ast.literal_eval(node.args[0])  # It raises for a name that cannot be followed.
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            for alias in node.names:
                path = ROOT.parent.joinpath(*node.module.split("."), alias.name)
                is_module = (path / "__init__.py").exists() or path.with_suffix(".py").exists()
                yield f"{node.module}.{alias.name}" if is_module else node.module


def parts_and_their_imports(package):
    """For each module or folder directly in a package, the others that it imports."""
    folder, graph = ROOT.parent.joinpath(*package.split(".")), collections.defaultdict(set)
    for file in folder.rglob("*.py"):
        own = file.relative_to(folder).parts[0].removesuffix(".py")
        for target in imports(file):
            if f"{target}.".startswith(f"{package}."):
                part = target.removeprefix(package).lstrip(".").split(".")[0] or "__init__"
                graph[own] |= {part} - {own}
    return graph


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


def test_importing_changes_no_setting_and_float32_is_enough(monkeypatch):
    monkeypatch.delenv("JAX_ENABLE_X64", raising=False)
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


@pytest.mark.parametrize(
    "package",
    sorted(".".join(f.parent.relative_to(ROOT.parent).parts) for f in ROOT.rglob("__init__.py")),
)
def test_imports_go_one_way(package):
    graph, order = parts_and_their_imports(package), ORDER.get(package, "").split()
    for lower, higher in itertools.pairwise(order):
        graph[higher].add(lower)
    graphlib.TopologicalSorter(graph).prepare()  # It raises an error that lists any cycle.
    if package in ("sigmajax", "sigmajax.estimation"):
        assert set(graph) <= set(order)


def test_only_the_fast_path_uses_the_internals_of_jax():
    internal = r"jax\.(_src|extend|interpreters)|source_info|[\"'.]_prim\b|\._trace\b"
    users = [file for file in ROOT.rglob("*.py") if re.search(internal, file.read_text())]
    assert users and all(file.is_relative_to(ROOT / "_xla" / "fast") for file in users)


def test_the_version_is_that_of_the_distribution():
    project = tomllib.loads((Path(__file__).parents[1] / "pyproject.toml").read_text())["project"]
    assert sj.__version__ == project["version"]
    assert (
        f"\nversion: {sj.__version__}\n" in (Path(__file__).parents[1] / "CITATION.cff").read_text()
    )
