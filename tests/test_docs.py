"""The manual is run, and kept complete."""

import doctest
import inspect
import re
from pathlib import Path

import jax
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


def test_the_reference_lists_every_name_and_argument():
    rows = dict(
        re.findall(r"^\| `([\w.]+)(?:\((.*?)\))?` \|", (ROOT / "docs/api.md").read_text(), re.M)
    )
    assert set(rows) == set(PUBLIC)
    for name, value in PUBLIC.items():
        listed = re.findall(r"\w+", rows[name].replace("...", "model, params, ys, inputs, rule"))
        takes_arguments = name in CALLS and value is not sj.Status
        assert listed == (list(inspect.signature(value).parameters) if takes_arguments else [])


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
@pytest.mark.sample(
    "README.md",
    "CONTRIBUTING.md",
    "api.md",
    "architecture.md",
    "data.md",
    "estimation.md",
    "gradients.md",
    "models.md",
    "paper.md",
    "performance.md",
    "troubleshooting.md",
)
def test_a_pages_code_runs_and_its_links_lead_somewhere(page):
    text = page.read_text()
    for target in re.findall(r"\]\((?!http)([^)#]+)", text):
        assert (page.parent / target).exists(), target
    exec("\n".join(re.findall(r"```python\n(.*?)```", text, re.S)), {"__name__": "page"})
