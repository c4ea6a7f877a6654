"""`jaxes check`: whether jaxes works on this machine, in words that suit a bug report."""

import importlib.metadata
import os
import platform
import re
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import typer

import jaxes
from jaxes.numerics import backend, linalg
from jaxes.support import resources

_PACKAGES = re.compile(r"jaxes|jax|jaxlib|jax[-_].*(plugin|pjrt)|jax[-_]metal|libtpu.*|numpy|scipy|mpi4.*")
_SETTINGS = re.compile(r"(JAX|XLA|JAXES)_.*|(CUDA|HIP|ROCR)_VISIBLE_DEVICES")
_PRIVATE = re.compile(r"DIR|PATH|ADDRESS|VENV|TOKEN|KEY|SECRET")
_DIM, _RUNS, _TARGET = 10, {"cpu": 128, "gpu": 4096, "tpu": 1024}, 1e-7
_FIRST_EVALS = 50  # Up to here, two devices differ only by rounding.

Finding = tuple[str, bool]  # What was seen, and whether that is right.


def _setting(name: str, value: str) -> str:
    """No folder or address of the user's goes into a public report."""
    return f"{name}={'…' if _PRIVATE.search(name) else re.sub(r'[^ =]*[/][^ ]*', '…', value)}"


def _versions() -> Finding:
    found = {each.name.lower(): each.version for each in importlib.metadata.distributions() if each.name}
    return ", ".join(f"{name} {found[name]}" for name in sorted(found) if _PACKAGES.fullmatch(name)), True


def _system() -> Finding:
    system = f"{platform.system()} {platform.machine()}"
    return f"Python {platform.python_version()}, {system}, {resources.cores()} cores", True


def _settings() -> Finding:
    own = [_setting(*item) for item in sorted(os.environ.items()) if _SETTINGS.fullmatch(item[0])]
    return " ".join(own) or "none", True


def _devices() -> Finding:
    devices = jax.local_devices()
    text = f"{len(devices)} of the kind {devices[0].device_kind} ({devices[0].platform})"
    if devices[0].platform == "cpu" and os.path.exists("/dev/nvidiactl"):
        text += "; an NVIDIA GPU is here, which JAX does not use: pip install 'jaxes[cuda]'"
    return text, True


def _precision() -> Finding:
    left, right = np.random.default_rng(0).normal(size=(2, 256, 256)).astype(np.float32)
    exact = left.astype(float) @ right

    def digits() -> float:
        return -float(np.log10(np.linalg.norm(jnp.matmul(left, right) - exact) / np.linalg.norm(exact)))

    usual = digits()
    with linalg.exact_products():
        ours = digits()
    chosen = jax.default_matmul_precision.value
    text = f"float32 products have {ours:.1f} digits in jaxes, and {usual:.1f} elsewhere in JAX"
    return text + f"; you have chosen {chosen!r}" * bool(chosen), ours > 5 or bool(chosen)


def _least_squares() -> Callable[[Any], Any]:
    generator = np.random.default_rng(0)
    matrix = generator.normal(size=(4 * _DIM, _DIM)).astype(np.float32)
    measured = matrix @ generator.normal(size=_DIM).astype(np.float32)
    return lambda x: ((matrix @ x - measured) ** 2).sum()


def _sweeps() -> Iterator[tuple[str, Finding]]:
    device, cpu, objective = backend.default_device(), jax.local_devices(backend="cpu")[0], _least_squares()
    count = _RUNS[backend.tuning_for(device)]

    def swept(where: Any, runs: int) -> tuple[jaxes.Result, float]:
        start = time.perf_counter()
        result = jaxes.sweep(
            objective,
            np.zeros(_DIM),
            sigma0=1,
            dtype="float32",
            target=_TARGET,
            seeds=runs,
            devices=where,
            progress=False,
        )
        return result, time.perf_counter() - start

    (runs, first), (_, later) = swept(device, count), swept(device, count)
    worst = max(map(objective, np.asarray(runs.x, float)))
    text = f"{np.sum(runs.success)} of {count} runs reach {_TARGET:g}; by NumPy, the worst is at {worst:.1e}"
    yield "sweep", (text, bool(np.all(runs.success) and worst < 2 * _TARGET))
    speed = f"{np.sum(runs.nfev) / later:,.0f} evaluations a second; the first call took {first:.1f} s"
    if device.platform != "cpu":
        swept(cpu, _RUNS["cpu"])
        others, seconds = swept(cpu, _RUNS["cpu"])
        yield "beside CPU", compared(runs, others)
        speed += f"; the CPU makes {np.sum(others.nfev) / seconds:,.0f}"
    yield "speed", (speed, True)


def compared(runs: jaxes.Result, others: jaxes.Result) -> Finding:
    """With the first of the same runs, on another device."""
    # A history is as long as its sweep's longest run needs.
    early = min(np.sum(each.history["nfev"][0] <= _FIRST_EVALS) for each in (runs, others))
    ours, theirs = (each.history["fun"][: len(others.fun), :early] for each in (runs, others))
    gap, ratio = np.median(abs(ours / theirs - 1)), np.median(runs.nfev) / np.median(others.nfev)
    text = f"the first values differ by {gap:.0e}, and the runs take {ratio:.2f} times the evaluations"
    return text, bool(gap < 1e-4 and 0.9 < ratio < 1.1)


def _worker() -> Finding:
    result = jaxes.minimize(
        lambda x: (x[0] - 0.37) ** 2, [0.0], target=1e-8, max_evals=200, workers=1, progress=False
    )
    return f"minimize reaches {result.fun:.0e} in {result.nfev} evaluations", bool(result.success)


def _findings() -> Iterator[tuple[str, Finding]]:
    """An error is a finding too, and the later checks still run."""
    for part in (_versions, _system, _settings, _devices, _precision, _sweeps, _worker):
        name = part.__name__.removeprefix("_")
        try:
            found = part()
            yield from [(name, found)] if isinstance(found, tuple) else found
        except Exception as error:
            yield name, (f"{type(error).__name__}: {error}", False)


def check(given: dict[str, Any]) -> None:
    failed = []
    for name, (text, right) in _findings():
        print(f"{name:<11} {'FAILED: ' * (not right)}{text}", flush=True)
        failed += [name] * (not right)
    if failed:
        print(f"\nSomething is wrong here ({', '.join(failed)}). Please put these lines in a bug report.")
        raise typer.Exit(1)
    print("\njaxes works on this machine.")
