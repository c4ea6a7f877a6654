import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT

import jaxes
from jaxes.cli.app import main
from jaxes.core.options import options_of
from jaxes.core.reasons import Stop
from jaxes.operators.mutation import MUTATIONS
from jaxes.problems import registry

PAGES = {
    str(path.relative_to(ROOT)): path.read_text(encoding="utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, marks=[pytest.mark.optimized] * (page == "README.md"))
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


@pytest.mark.parametrize(
    "page",
    [pytest.param("README.md", marks=pytest.mark.optimized), "docs/quick-start.md", "docs/command-line.md"],
)
def test_commands_run(page, command_line_folder):
    Path("model.py").write_text(
        re.search(r"# model.py\n.*?(?=```)", PAGES["docs/quick-start.md"], re.DOTALL)[0]
    )
    lines = re.findall(
        r"^(?:jaxes|scripts/run) ((?:sweep|minimize|plot|compare|list)\b.*)", PAGES[page], re.MULTILINE
    )
    assert lines
    for line in lines:
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(line))
        assert not ended.value.code, line


def anchors(path):
    headings = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (ROOT / page).parent / file if file else ROOT / page
        assert path.exists(), file
        assert not anchor or anchor in anchors(path), f"{file}#{anchor}"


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
