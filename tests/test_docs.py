"""The manual is run, and kept complete."""

import doctest
import inspect
import re
from pathlib import Path

import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest

import sigmajax as sj

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", ROOT / "CONTRIBUTING.md", *sorted((ROOT / "docs").glob("*.md"))]
PUBLIC = {name: getattr(sj, name) for name in sj.__all__ if not inspect.ismodule(getattr(sj, name))}
for module in ("noise", "rules", "models", "datasets", "plot"):
    PUBLIC |= {
        f"{module}.{name}": getattr(getattr(sj, module), name)
        for name in getattr(sj, module).__all__
    }
BUILT_BY_USERS = "Gaussian", "LinearInParameters", "StateSpace", "Status"
CALLS = [n for n, value in PUBLIC.items() if inspect.isfunction(value) or n in BUILT_BY_USERS]


@pytest.mark.parametrize("name", CALLS)
def test_every_docstring_has_an_example_that_runs(name):
    names = {"sj": sj, "jax": jax, "jnp": jax.numpy}
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, names, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted
    assert not failed


@pytest.mark.parametrize("name", [name for name in CALLS if name not in BUILT_BY_USERS])
def test_every_docstring_gives_the_arguments_and_the_result(name):
    text = inspect.getdoc(PUBLIC[name])
    described = re.findall(r"^    (\w+): ", text.split("Returns:")[0], re.M)
    assert described == list(inspect.signature(PUBLIC[name]).parameters)
    assert "Returns:" in text


def test_the_reference_lists_every_name_and_argument():
    reference = (ROOT / "docs/api.md").read_text().partition("## What goes together")[0]
    rows = dict(re.findall(r"^\| `([\w.]+)(?:\((.*?)\))?` \|", reference, re.M))
    assert set(rows) == set(PUBLIC)
    for name, value in PUBLIC.items():
        listed = re.findall(r"\w+", rows[name].replace("...", "model, params, ys, inputs, rule"))
        takes_arguments = name in CALLS and value is not sj.Status
        assert listed == (list(inspect.signature(value).parameters) if takes_arguments else [])


def code_of(page):
    """Its blocks as one program or, for the recipes, each with only the first."""
    first, *rest = re.findall(r"```python\n(.*?)```", page.read_text(), re.S) or [""]
    if page.name == "recipes.md":
        return {f"recipe {i}": first + block for i, block in enumerate(rest, 1)}
    return {page.name: "\n".join([first, *rest])} if first else {}


PROGRAMS = {name: code for page in PAGES for name, code in code_of(page).items()}


@pytest.mark.parametrize("name", PROGRAMS)
@pytest.mark.sample("README.md", "data.md", "estimation.md", "models.md", "recipe 4")
def test_the_manuals_code_runs(name):
    exec(PROGRAMS[name], {"__name__": "page"})
    plt.close("all")


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_its_links_lead_somewhere(page):
    for target in re.findall(r"\]\((?!http)([^)#]+)", page.read_text()):
        assert (page.parent / target).exists(), target


@pytest.mark.parametrize(
    ("count", "unit"), [(21, 1), (101, 1), (101, -100), (101, 1e-6), (15_000, 1)]
)
def test_the_recipe_for_a_table_keeps_its_knees(count, unit):
    names, (recipe,) = {}, (code for code in PROGRAMS.values() if "def smoothed(" in code)
    exec(recipe.split("rng, charges")[0], names)
    z = np.linspace(0, 1, count)
    truth = 3.3 + 0.05 * z - 0.7 * np.exp(-z / 0.02) + 0.25 * np.exp((z - 1) / 0.01)
    curve = names["smoothed"](unit * z, truth + 3e-4 * np.random.default_rng(0).normal(size=count))
    assert abs(curve(unit * z) - truth).max() < 1e-3
    for knots in np.array([0, 0.2, 0.7, 1]), np.append(0, np.geomspace(1e-4, 1, 12)):
        few = names["smoothed"](unit * knots, np.sqrt(knots))
        assert abs(few(unit * z) - np.sqrt(z)).max() < 0.15
