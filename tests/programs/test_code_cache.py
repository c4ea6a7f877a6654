import jax
import jax.numpy as jnp
import numpy as np
import platformdirs
import pytest
from jax.experimental.compilation_cache import compilation_cache

import jaxes
from jaxes.programs import code_cache, compiling

pytestmark = pytest.mark.xdist_group("code_cache")


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """As for a user who has not set up JAX's own cache."""
    monkeypatch.setattr(platformdirs, "user_cache_path", lambda *_, **__: tmp_path)
    usual = jax.config.jax_compilation_cache_dir
    jax.config.update("jax_compilation_cache_dir", None)
    # Code that JAX has loaded from its own cache cannot be stored again.
    compilation_cache.reset_cache()
    yield tmp_path / "compiled"
    jax.config.update("jax_compilation_cache_dir", usual)
    compilation_cache.reset_cache()


def run(x0=(1.0, 2.0), strategy="one-plus-one", **options):
    """Only the folder remembers the last call."""
    compiling._jitted.cache_clear()
    return jaxes.minimize(lambda x: float(x @ x), x0, strategy=strategy, **{"max_evals": 120} | options).fun


def test_a_later_call_compiles_nothing_and_changes_no_setting(folder, compilations):
    settings, first = dict(jax.config.values), run()
    with compilations() as compiled:
        assert run() == first
    assert compiled == []
    assert dict(jax.config.values) == settings


def test_a_phase_that_is_never_reached_is_not_compiled(folder):
    run(max_evals=5)
    early = len(list(folder.iterdir()))
    run()
    assert len(list(folder.iterdir())) == early + 1


def test_the_code_does_not_depend_on_the_users_numbers(folder):
    run(lower=-5, upper=5, sigma0=1, target=-1)
    kept = set(folder.iterdir())
    run([0.3, 7.0], lower=[-1, 2], upper=[3, 90], sigma0=[0.1, 4], target=-17, max_evals=133, seed=8)
    assert set(folder.iterdir()) == kept


def test_code_of_the_users_is_not_kept(folder):
    run(strategy=jaxes.strategies.get("open-es", schedule=lambda step: 0.123), max_evals=10)
    run(strategy=jaxes.strategies.get("lattice", topology=[[1], [0, 2], [1]]), max_evals=10)
    assert not list(folder.glob("*"))
    for objective in (lambda x: jnp.sum((x - np.array([3.0, 4.0])) ** 2), lambda x: jnp.abs(x).max()):
        jaxes.sweep(objective, [1.0, 2.0], strategy="one-plus-one", seeds=2)
    assert len(list(folder.glob("*"))) == 1  # What starts the runs, which is the same for any objective.


@pytest.mark.parametrize(
    "damage", [lambda data: b"", lambda data: data[:-9], lambda data: data[:-9] + bytes(9)]
)
def test_a_damaged_file_is_replaced(folder, compilations, damage):
    first = run(max_evals=5)
    for file in folder.iterdir():
        file.write_bytes(damage(file.read_bytes()))
    with compilations() as compiled:
        assert run(max_evals=5) == first
        mended = len(compiled)
        run(max_evals=5)
    assert len(compiled) == mended == 3


def test_a_folder_that_cannot_be_written_is_harmless(folder, monkeypatch):
    folder.write_text("in the way")
    first = run(max_evals=5)
    folder.unlink()

    def refuse(path):
        raise PermissionError(path)

    monkeypatch.setattr(code_cache.files, "writing", refuse)
    assert run(max_evals=5) == first


def test_a_folder_that_others_can_write_is_not_used(folder):
    folder.mkdir()
    folder.chmod(0o777)
    run(max_evals=5)
    assert not list(folder.iterdir())


def test_the_oldest_files_make_room(folder, monkeypatch):
    folder.mkdir(mode=0o700)
    (folder / "old").write_bytes(bytes(2**21))
    monkeypatch.setattr(code_cache, "_MOST_BYTES", 2**21)
    run(max_evals=5)
    assert len(list(folder.iterdir())) == 3
    assert not (folder / "old").exists()
