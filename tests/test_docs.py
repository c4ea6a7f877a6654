import re
import shlex
from pathlib import Path

import pytest
from helpers import ROOT, flax_nnx, program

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


@pytest.mark.optimized
def test_the_readme_shows_what_its_example_prints(capsys):
    example, shown = re.search(
        r"```python\n(.*?)```\s*```text\n(.*?)```", PAGES["README.md"], re.DOTALL
    ).groups()
    exec(example, {})
    (printed, rate), (shown, shown_rate) = (
        re.split(r"(\d+)%", each)[:2] for each in (capsys.readouterr().out, shown)
    )
    assert printed == shown
    assert abs(int(rate) - int(shown_rate)) <= 2  # Another CPU rounds differently.


@pytest.mark.parametrize(
    "page", [page for page, text in PAGES.items() if "```python" in text and page != "README.md"]
)
@pytest.mark.slow
def test_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    examples = re.findall(r"```python\n(.*?)```", PAGES[page], re.DOTALL)
    assert examples
    for example in sorted(examples, key=lambda example: "import nnx" in example):
        if "import nnx" in example:
            flax_nnx()
        exec(compile(example, page, "exec"), {})


@pytest.mark.parametrize(
    "page",
    [pytest.param("README.md", marks=pytest.mark.optimized), "docs/quick-start.md", "docs/command-line.md"],
)
@pytest.mark.slow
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


def commands_of(page):
    blocks = re.findall(r"```sh\n(.*?)```", PAGES[page], re.DOTALL)
    return [re.findall(r"^jaxes (.*)", block.replace("\\\n", ""), re.MULTILINE) for block in blocks]


def test_the_walk_through_for_a_simulator(jaxes_says):
    program("ngspice")
    Path("filter.cir").write_text(re.search(r"```text\n(.*?)```", PAGES["docs/simulators.md"], re.DOTALL)[1])
    _, status, _ = (jaxes_says(line) for block in commands_of("docs/simulators.md") for line in block)
    assert "(from 1000 to 1200: met)" in status
    # The least capacitor, with the largest resistor that the corner allows: 1 / |R + 1 / (jωC)| at 1 kHz.
    assert float(re.search(r"best value +(\S+)", status)[1]) == pytest.approx(4.45e-5, rel=0.02)
    assert "corner over the evaluations" in Path("filter.html").read_text(encoding="utf-8")


def test_the_walk_through_for_a_laboratory(jaxes_says):
    (begin,), later = commands_of("docs/laboratories.md")
    jaxes_says(begin)
    sheet = Path("campaign.csv")
    sheet.write_text(re.sub(r"^(\d+)(,.*,)$", r"\1\g<2>7\1.5", sheet.read_text(), flags=re.MULTILINE))
    assert re.search(r"best value +78.5", "".join(map(jaxes_says, later)))
    assert len(sheet.read_text().splitlines()) == 17
    assert Path("campaign.html").exists()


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
