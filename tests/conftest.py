import contextlib
import gc
import os
import shlex
import shutil
import signal
import sys
import tempfile

import jax
import pytest
from hypothesis import settings

from jaxes.numerics.traces import trace_caches
from jaxes.programs import compiling, mappings

jax.config.update("jax_num_cpu_devices", 4)
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_cpu_enable_async_dispatch", False)  # With every core busy, handing over is slow.
gc.set_threshold(100_000)  # Tracing makes many objects, and few of them are garbage.
settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


# Compiling is most of the suite's time, and these XLA options cut it by half or more: (quick, usual).
QUICK = {"xla_backend_optimization_level": (0, 3)}
if jax.__version_info__ < (0, 11):
    QUICK["xla_cpu_use_fusion_emitters"] = (False, True)
OPTIONS = compiling.options


def pytest_addoption(parser):
    parser.addoption("--full", action="store_true", help="compile everything as for users, and skip nothing")


def pytest_configure(config):
    # In the background or under nohup these are ignored, and jaxes would leave them so.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    signal.signal(signal.SIGHUP, signal.SIG_DFL)
    if not hasattr(config, "workerinput"):  # Workers and the processes that tests start share compiled code.
        os.environ["JAX_COMPILATION_CACHE_DIR"] = folder = tempfile.mkdtemp(prefix="jaxes-tests-")
        os.environ["JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS"] = "0"
        jax.config.update("jax_compilation_cache_dir", folder)
        config.add_cleanup(lambda: shutil.rmtree(folder, ignore_errors=True))
    if not config.getoption("full"):
        flags = [f"--{option}={str(quick).lower()}" for option, (quick, _) in QUICK.items()]
        os.environ["XLA_FLAGS"] = " ".join([os.environ.get("XLA_FLAGS", ""), *flags]).strip()
        quickly = {option: quick for option, (quick, _) in QUICK.items()}
        compiling.options = lambda *given: OPTIONS(*given) | quickly


def pytest_collection_modifyitems(config, items):
    if config.getoption("full"):
        return
    picked = config.option.file_or_dir or config.option.keyword or config.option.markexpr
    markers = ["full"] if picked else ["full", "slow"]
    omitted = {item for item in items if any(map(item.get_closest_marker, markers))}
    config.hook.pytest_deselected(items=[item for item in items if item in omitted])
    items[:] = [item for item in items if item not in omitted]


@pytest.fixture(autouse=True)
def _optimized(request, monkeypatch):
    """The drivers compile as for users in tests marked `optimized`."""
    if request.node.get_closest_marker("optimized"):
        usual = {option: usual for option, (_, usual) in QUICK.items()}
        monkeypatch.setattr(compiling, "options", lambda *given: usual | OPTIONS(*given))


@pytest.fixture
def command_line_folder(tmp_path, monkeypatch):
    """An empty working folder. The command line takes the process for its own, so this tidies up after it."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "path", list(sys.path))
    yield
    jax.config.update("jax_enable_x64", False)


@pytest.fixture
def x64():
    with jax.enable_x64():
        yield


@pytest.fixture
def compilations(monkeypatch):
    """A context manager whose list receives the name of everything that XLA compiles within it."""
    # What earlier tests have left must not make jaxes free this test's code.
    monkeypatch.setattr(mappings, "running_out", lambda: False)
    monkeypatch.setattr(trace_caches, "_equations", 0)

    @contextlib.contextmanager
    def record():
        names = []

        def listen(event, duration, fun_name="", **_):
            if event.endswith("backend_compile_duration"):
                names.append(fun_name)

        jax.monitoring.register_event_duration_secs_listener(listen)
        try:
            yield names
        finally:
            jax.monitoring.unregister_event_duration_listener(listen)

    return record


@pytest.fixture
def jaxes_says(command_line_folder, capsys):
    """Runs a command line here, checks its exit status, and gives all that it printed."""

    from jaxes.cli.app import main

    def run(line, status=0):
        with pytest.raises(SystemExit) as ended:
            main(shlex.split(line))
        printed = "".join(capsys.readouterr())
        assert (ended.value.code or 0) == status, printed
        return printed

    return run
