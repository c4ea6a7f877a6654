import runpy

import jax
import nbclient
import nbformat
import pytest
from helpers import ROOT


def main_of(name):
    return runpy.run_path(str(ROOT / "examples" / f"{name}.py"))["main"]


@pytest.fixture(autouse=True)
def _as_users_have_it():
    jax.config.update("jax_numpy_rank_promotion", "allow")
    yield
    jax.config.update("jax_numpy_rank_promotion", "raise")


@pytest.mark.optimized
def test_many_fits():
    assert main_of("many_fits")(1000) >= 0.98


@pytest.mark.optimized
def test_a_diffrax_model_is_fitted_to_many_data_sets():
    assert main_of("ode_fits")(50) < 0.05


@pytest.mark.optimized
def test_an_equinox_policy_is_trained():
    before, after = main_of("equinox_policy")()
    assert after < before / 5


@pytest.mark.optimized
def test_pendulums_are_swung_up_with_bounded_torque():
    upright, torque = main_of("pendulums")(8)
    assert upright == 1
    assert 1.9 < torque <= 2


def test_the_notebook_runs_and_shows_tables_and_a_plot(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "notebook.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.data for cell in notebook.cells for output in cell.get("outputs", ()) if "data" in output]
    assert "500 data sets × 2 seeds" in shown[0]["text/html"]
    assert ["text/html" in data for data in shown] == [True] * 4 + [False]
    assert "image/png" in shown[-1]


def test_a_classifier_is_tuned_on_workers():
    assert main_of("tune_classifier")(40) < 0.15
