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
@pytest.mark.slow
def test_a_diffrax_model_is_fitted_to_many_data_sets():
    assert main_of("ode_fits")(50) < 0.05


@pytest.mark.optimized
@pytest.mark.slow
def test_an_equinox_policy_is_trained():
    before, after = main_of("equinox_policy")()
    assert after < before / 5


@pytest.mark.optimized
@pytest.mark.slow
def test_pendulums_are_swung_up_with_bounded_torque():
    upright, torque = main_of("pendulums")(8)
    assert upright == 1
    assert 1.9 < torque <= 2


@pytest.mark.slow
def test_the_notebook_runs_and_shows_tables_and_a_plot(tmp_path):
    notebook = nbformat.read(ROOT / "examples" / "notebook.ipynb", 4)
    nbclient.NotebookClient(notebook, resources={"metadata": {"path": tmp_path}}).execute()
    shown = [output.data for cell in notebook.cells for output in cell.get("outputs", ()) if "data" in output]
    assert "500 data sets × 2 seeds" in shown[0]["text/html"]
    assert ["text/html" in data for data in shown] == [True] * 4 + [False]
    assert "image/png" in shown[-1]


@pytest.mark.slow
def test_a_classifier_is_tuned_on_workers():
    assert main_of("tune_classifier")(40) < 0.15


@pytest.mark.optimized
@pytest.mark.slow
def test_a_flax_policy_is_trained_and_scored_on_other_episodes(tmp_path):
    curves = main_of("flax_policy")(3, tmp_path / "curve.png").history["held_out"]
    assert len(set(curves[:, 0])) == 3
    assert curves[:, 0].max() < 150 < 280 < curves[:, -1].min()
    assert (tmp_path / "curve.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.optimized
@pytest.mark.slow
def test_a_migration_rule_is_compared_with_the_ring(capsys):
    runs = main_of("migration")(4)
    assert (runs.fun[0] != runs.fun[1]).any()
    assert runs.fun.max() < 20
    assert "recolonize" in capsys.readouterr().out


@pytest.mark.optimized
@pytest.mark.slow
def test_cma_mae_fills_far_more_cells_than_its_first_draws():
    score, coverage = main_of("cma_mae")(300)
    assert coverage > 0.3  # Draws around the start reach under 0.01.
    assert 75 < score / (coverage * 10_000) < 100
    assert len((ROOT / "examples" / "cma_mae.py").read_text().splitlines()) < 100


@pytest.mark.slow
def test_the_welded_beam_stays_within_its_known_ends(tmp_path):
    cost, deflection = main_of("welded_beam")(tmp_path / "front.png").front.fun.T
    # The cheapest beam of any width costs 2.38, and the stiffest is the largest.
    assert 2.38 < cost[0] < 3.5
    assert deflection[-1] == pytest.approx(2.1952 / 5000, rel=0.02)
    assert (tmp_path / "front.png").exists()
