"""Between two states, a checkpoint holds a short record of each evaluation."""

import shutil

import numpy as np
import pytest

import jaxes
from jaxes.stepwise import steppers
from jaxes.storage import checkpoint

pytestmark = pytest.mark.xdist_group("minimize")
OPTIONS = {"x0": np.linspace(1, 2, 30), "max_evals": 120, "record": True, "has_aux": True}


def objective(x):
    return np.sum(np.cumsum(x) ** 2), {"first": x[0]}


@pytest.fixture
def killed(tmp_path, monkeypatch):
    """The file as it stood after 70 evaluations, and the points of the whole run."""
    calls, append = [], checkpoint.Checkpoint.append

    def copying(own, records):
        append(own, records)
        calls.append(sum(map(len, records)))
        if len(calls) == 70:
            shutil.copy(tmp_path / "run", tmp_path / "killed")

    monkeypatch.setattr(checkpoint.SaveTimer, "due", False)
    with monkeypatch.context() as patch:
        patch.setattr(checkpoint.Checkpoint, "append", copying)
        whole = jaxes.minimize(objective, checkpoint=tmp_path / "run", **OPTIONS)
    assert max(calls) < 2000
    return tmp_path / "killed", whole


def test_records_alone_lead_to_the_unbroken_run(killed):
    path, whole = killed
    so_far = jaxes.minimize(objective, checkpoint=path, max_time=1e-9, **OPTIONS)
    assert so_far.nfev == 71
    resumed = jaxes.minimize(objective, checkpoint=path, **OPTIONS)
    np.testing.assert_equal([resumed.trials.x, resumed.trials.aux], [whole.trials.x, whole.trials.aux])
    np.testing.assert_equal(
        [resumed.fun, resumed.aux, resumed.history], [whole.fun, whole.aux, whole.history]
    )


def test_they_still_count_where_the_steps_come_out_otherwise(killed, monkeypatch):
    (path, whole), ask = killed, steppers.HostStepper.ask

    def on_another_machine(stepper, index):
        candidates, count = ask(stepper, index)
        return candidates._replace(x=candidates.x * (1 + 1e-12 * (index > 1))), count

    monkeypatch.setattr(steppers.HostStepper, "ask", on_another_machine)
    resumed = jaxes.minimize(objective, checkpoint=path, max_time=1e-9, **OPTIONS)
    np.testing.assert_array_equal(resumed.trials.x[:70], whole.trials.x[:70])
    assert (resumed.nfev, resumed.fun, resumed.aux) == (71, *objective(resumed.x))
    assert resumed.fun == resumed.trials.fun.min()
    assert jaxes.minimize(objective, checkpoint=path, **OPTIONS).nfev == 120


@pytest.mark.parametrize("row", [30, 69])
def test_a_damaged_record_is_refused_but_a_last_one_may_have_been_cut(row, killed):
    (path, whole), data = killed, bytearray(killed[0].read_bytes())
    value = whole.trials.fun[row].tobytes()
    data[data.rindex(value)] ^= 1
    path.write_bytes(data)
    if row == 69:
        assert jaxes.minimize(objective, checkpoint=path, **OPTIONS).fun == whole.fun
    else:
        with pytest.raises(ValueError, match=r"is damaged.*a record's checksum"):
            jaxes.minimize(objective, checkpoint=path, **OPTIONS)
