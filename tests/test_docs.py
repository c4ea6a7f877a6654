import re
from pathlib import Path

import pytest

import jaxes
from jaxes.core.reasons import Stop
from jaxes.core.strategy import options_of
from jaxes.operators.mutation import MUTATIONS
from jaxes.problems import registry

ROOT = Path(__file__).parent.parent
PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


HEAVY = ("README.md", "docs/simulated-cluster.md")


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.optimized] * (page in HEAVY))
        for page, text in PAGES.items()
        if "```python" in text
    ],
)
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)
    assert examples
    for example in examples:
        exec(compile(example, page, "exec"), {})


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!https?:)([^)#]+)", PAGES[page])
    assert [link for link in links if not ((ROOT / page).parent / link).exists()] == []


def test_every_name_is_documented():
    names = jaxes.strategies.names()
    options = [option for name in names for option in options_of(jaxes.strategies.get(name))]
    problems = jaxes.problems.names()
    for pages, words in {
        ("strategies", "large-models", "populations"): names + options + list(MUTATIONS),
        ("problems",): problems + [option for name in problems for option in registry.options_of(name)],
        ("results",): [reason.name.lower() for reason in Stop],
    }.items():
        text = "".join(PAGES[f"docs/{page}.md"] for page in pages)
        assert [word for word in words if f"`{word}`" not in text] == []
