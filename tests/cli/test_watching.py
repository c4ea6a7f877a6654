"""`jaxes status` and `jaxes report`."""

import dataclasses
import re
import shutil
import sqlite3
import subprocess
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import pytest
from helpers import DATA, program

import jaxes
from jaxes.cli.watching import report
from jaxes.cli.watching.results import of_result
from jaxes.cli.watching.status import read_account
from jaxes.core.trials import Trials
from jaxes.storage import checkpoint, live

pytestmark = pytest.mark.xdist_group("watching")
HOSTILE = "<script>document.title = 'run'</script>"
SPACE = {
    "width": jaxes.Real(0.5, 2),
    "<b>": jaxes.Choice(["a", "<script>", "$\\frac$"]),
    "n": jaxes.Integer(1, 9),
}


def design(x):
    if x["n"] == 9:
        raise ValueError(HOSTILE)
    value = -((x["width"] - 1) ** 2) - abs(x["n"] - 3) - (x["<b>"] != "<script>")
    return (value, [1.2 - x["width"]]), {"area": x["width"] * x["n"]}


def same(account, result):
    assert (account.nfev.sum(), account.failures.sum()) == (np.sum(result.nfev), np.sum(result.failures))
    np.testing.assert_array_equal(np.sort(account.fun), np.sort(result.fun, axis=None))


def test_a_checkpoint_shows_at_each_moment_what_the_run_has(tmp_path):
    """Under `cmaes` it has open generations, and here the stored state and later records take turns."""
    path, seen = tmp_path / "going", []

    def objective(x):
        if seen:
            account = read_account(path, True)
            feasible = [value for value, width in seen if width >= 1.2 and value == value]
            assert (account.running, account.nfev) == (True, len(seen))
            assert not feasible or (account.best.fun, account.best.violation) == (max(feasible), 0)
            assert not feasible or account.best.outputs == {
                "area": account.best.x["width"] * account.best.x["n"]
            }
            np.testing.assert_array_equal(account.trials().fun, [value for value, _ in seen])
        returned = design(x) if x["n"] < 9 else ((np.nan, [0.0]), {"area": 0.0})
        seen.append((returned[0][0], x["width"]))
        return returned

    options = {"constraints": 1, "has_aux": True, "maximize": True, "record": True, "strategy": "cmaes"}
    for budget in (13, 30):
        del seen[13:]
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("jaxes.stepwise.witnesses.Witnesses.require_same", lambda *_: False)
            result = jaxes.minimize(objective, SPACE, checkpoint=path, max_evals=budget, **options)
        same(account := read_account(path, False), result)
        assert (account.best.x, account.running, account.stop) == (result.x, False, "max_evals")


def test_another_process_is_read_whole_as_it_writes_and_after_its_death(tmp_path):
    script = """
import jaxes, jaxes.storage.checkpoint as checkpoint
checkpoint.SaveTimer.due = property(lambda _, turns=iter(range(10**9)): next(turns) % 9 == 0)
jaxes.minimize(lambda x: x @ x, [1.0] * 9, max_evals=10**6, record=True, checkpoint="going")
"""
    path, counts = tmp_path / "going", [0]
    with subprocess.Popen([sys.executable, "-c", script], cwd=tmp_path) as run:
        while run.poll() is None and not (path.exists() and path.stat().st_size > 50_000):
            time.sleep(0.05)
        while len(counts) < 30 or counts[-1] < 300:
            account = read_account(path, True)
            values = account.trials().fun
            assert (account.running, account.nfev, account.best.fun) == (True, len(values), values.min())
            assert len(values) >= counts[-1]
            assert account.seconds_left > 0
            counts.append(len(values))
        check = "import sys; from jaxes.cli import app; app.app(['status', 'going'], standalone_mode=False)"
        subprocess.run(
            [sys.executable, "-c", f"{check}; assert 'jax' not in sys.modules"], cwd=tmp_path, check=True
        )
        assert run.poll() is None
        run.kill()
    assert not read_account(path, False).running


@pytest.mark.parametrize("with_trials", [False, True])
def test_a_file_that_grows_with_every_row_read_is_read(tmp_path, monkeypatch, with_trials):
    written, connect = [], sqlite3.connect
    with checkpoint._open(tmp_path / "run") as file:

        def grow():
            written.append(str(len(written)).encode().ljust(600_000, b"."))  # Each needs a blob of its own.
            file.append(written[-1:])

        def fetched(_, row):
            if isinstance(row[-1], bytes):
                grow()
            return row

        def outrun(*arguments, **options):
            database = connect(*arguments, **options)
            database.row_factory = fetched
            return database

        file.write({"run": {"step": 1}, "trials/0": {"count": 2}})
        for _ in range(3):
            grow()
        monkeypatch.setattr(sqlite3, "connect", outrun)
        monkeypatch.setattr(live, "_PATIENCE", 0.0)
        seen = live.snapshot(tmp_path / "run", with_trials)
    assert seen.running
    assert (seen.read("run"), seen.read("trials/0")) == ({"step": 1}, {"count": 2} if with_trials else None)
    assert 3 <= len(seen.records) < len(written)
    assert seen.records == written[: len(seen.records)]


def test_a_write_that_a_kill_has_cut_is_left_out_and_left_alone(tmp_path):
    result = jaxes.minimize(lambda x: x @ x, [1.0, 2.0], max_evals=20, checkpoint=tmp_path / "whole")
    database = sqlite3.connect(tmp_path / "whole")
    database.execute("PRAGMA cache_size = 1")
    database.execute("UPDATE parts SET data = zeroblob(300000)")
    files = [Path(shutil.copy(tmp_path / f"whole{end}", tmp_path / f"cut{end}")) for end in ("", "-journal")]
    database.close()
    before = [file.read_bytes() for file in files]
    same(read_account(files[0], False), result)
    assert [file.read_bytes() for file in files] == before


def test_a_sweep_is_shown_from_its_checkpoint_and_its_result(jaxes_says):
    options = {"seeds": 5, "grid": {"popsize": [4, 8], "sigma0": [1, 2]}, "max_evals": 400, "target": 1e-6}
    runs = jaxes.sweep(lambda x: jnp.sum(x["w"] ** 2), {"w": np.ones(2)}, checkpoint="going", **options)
    runs.save("saved")
    going, saved = (read_account(Path(name), True) for name in ("going", "saved"))
    same(going, runs)
    assert going.best[:3] == saved.best[:3]
    ours, theirs = (
        {own.label: own.values[:, -1].tolist() for own in each.curves()} for each in (going, saved)
    )
    assert ours == theirs
    for name in ("going", "saved"):
        assert f"20 of 20 have ended, {runs.success.sum()} at the target" in jaxes_says(f"status {name}")
        jaxes_says(f"report {name}")
        assert "cmaes, popsize=8, sigma0=2" in Path("report.html").read_text()


def test_an_optimizer_with_code_is_read_without_it(jaxes_says):
    optimizer = jaxes.Optimizer(SPACE, constraints=lambda x: 3 - x["width"], max_evals=40)
    optimizer.save("lab")
    assert "none yet" in jaxes_says("status lab") + jaxes_says("report lab")
    optimizer.tell(optimizer.ask(3)[0], 4.5, x={"width": 1.5, "<b>": "a", "n": 2})
    optimizer.save("lab")
    said = " ".join(jaxes_says("status lab").split())
    assert "1 of at most 40 (2%); 2 pending" in said
    assert "4.5 feasible no, the violation is 1.5 best point width = 1.5 <b> = a n = 2" in said


@pytest.mark.parametrize("path", [*DATA.glob("*.sqlite"), *DATA.glob("*.npz")], ids=lambda path: path.stem)
def test_the_files_of_every_release_are_read(path, jaxes_says):
    answer = r"front +\d+ points" if path.stem.endswith("front") else r"best value +-?\d"
    assert re.search(f"evaluations +[1-9].*{answer}", jaxes_says(f"status {path}"), re.DOTALL)
    jaxes_says(f"report {path}")
    assert "Convergence" in Path("report.html").read_text()


def test_what_is_no_such_file_is_named(jaxes_says):
    Path("notes").write_text("none")
    Path("cut").write_bytes((DATA / "checkpoint-v2-python.sqlite").read_bytes()[:9000])
    assert "there is no file" in jaxes_says("status missing", 2)
    assert "is no result, checkpoint" in jaxes_says("status notes", 2)
    assert "is damaged" in jaxes_says("status cut", 2)
    assert "must end in .html" in jaxes_says("report cut -o notes", 2)


def test_the_report_opens_in_a_browser_as_plain_text_and_pictures(jaxes_says):
    from playwright.sync_api import sync_playwright

    chromium, options = program("chromium"), {"constraints": 1, "has_aux": True, "maximize": True}
    result = jaxes.minimize(
        design, SPACE, **options, record=True, max_evals=40, executor=ThreadPoolExecutor(1)
    )
    result.save("saved")
    jaxes_says("report saved -o page.html")
    errors, requests, address = [], [], Path("page.html").resolve().as_uri()
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(
            executable_path=chromium, args=["--host-resolver-rules=MAP * ~NOTFOUND"]
        )
        page = browser.new_page()
        for event in ("console", "pageerror"):
            page.on(event, lambda error: errors.append(str(error)))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(address)
        assert (errors, [url for url in requests if not url.startswith("data:")]) == ([], [address])
        assert (page.title(), page.locator("script, b").count()) == ("saved · jaxes", 0)
        assert page.get_by_role("cell", name="<script>", exact=True).count() > 1
        assert page.locator("summary").inner_text() == f"{result.failures} × ValueError: {HOSTILE}"
        assert page.evaluate("[...document.images].map(image => image.naturalWidth > 0)") == [True] * 5
        assert page.locator(".numbers tr").count() == 41
        browser.close()


def test_a_report_on_100_000_trials_is_small():
    count, generator = 100_000, np.random.default_rng(0)
    fun, result = generator.normal(size=count), jaxes.minimize(sum, [0.0] * 30, max_evals=1, strategy="auto")
    errors = np.array(["" if row % 9 else f"Cause {row} " * 50 for row in range(count)], object)
    fields = {"status": np.where(errors == "", "ok", "error"), "error": errors, "duration": fun}
    trials = Trials(x=generator.uniform(size=(count, 30)), fun=np.where(errors == "", fun, np.nan), **fields)
    page = report.page(of_result(dataclasses.replace(result, trials=trials)), "large")
    assert len(page.encode()) < 5e6
    assert f"<td>{np.nanmin(trials.fun):.6g}</td>" in page
