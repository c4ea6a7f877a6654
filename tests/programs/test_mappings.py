import subprocess
import sys

import pytest

from jaxes.programs import mappings

linux = pytest.mark.skipif(sys.platform != "linux", reason="Only Linux limits the mappings.")

# Leaves room for about three programs, and then needs eight.
CROWDED = """
import mmap, sys, numpy as np, jaxes
from jaxes.programs import mappings

def bowl(x):
    return (x**2).sum()

def run(dim):
    given = dict(sigma0=1.0, strategy="one-plus-one", max_evals=2000)
    if sys.argv[1] == "sweep":
        return jaxes.sweep(bowl, np.ones(dim), seeds=2, **given).fun.max()
    return jaxes.minimize(lambda x: bowl(x), np.ones(dim), jit=True, **given).fun

run(2)
before = mappings.count()
run(3)
each = mappings.count() - before
assert each > 20
mappings._WORTH_FREEING = each // 2
held = [mmap.mmap(-1, 1) for _ in range(mappings.limit() - mappings.count() - 3 * each)]
assert all(run(dim) < 1e-6 for dim in range(4, 12))
"""


@linux
@pytest.mark.parametrize("driver", ["sweep", pytest.param("minimize", marks=pytest.mark.full)])
@pytest.mark.slow
def test_new_programs_do_not_use_up_the_mappings(driver):
    if mappings.limit() > 2**21:
        pytest.skip("This limit is too high to reach.")
    subprocess.run([sys.executable, "-c", CROWDED, driver], check=True)


def test_mappings_that_others_hold_do_not_make_every_call_compile(monkeypatch):
    monkeypatch.setattr(mappings, "_after_freeing", 0)
    monkeypatch.setattr(mappings, "limit", lambda: 65_530)
    monkeypatch.setattr(mappings, "count", lambda: 60_000)
    assert mappings.running_out()
    mappings.note_freed()
    assert not mappings.running_out()
    monkeypatch.setattr(mappings, "count", lambda: 61_000)
    assert mappings.running_out()


def test_a_system_without_proc_never_runs_out(monkeypatch, tmp_path):
    monkeypatch.setattr(mappings, "Path", lambda name: tmp_path / "missing")
    assert not mappings.running_out()
