"""Devices that exist only for their compilers, and the program that `sweep` would run on them."""

import functools
import importlib.util
import mmap
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple
from unittest import mock

from jax.experimental import topologies

from jaxes.programs import compiling, executables
from jaxes.run import memory, step


class Target(NamedTuple):
    memory: int  # Bytes of one device.
    runs: int  # Of the default case.
    unit: str  # Of the compiler's cost model.
    options: dict[str, Any]  # That make the compiler print that model.


TARGETS = {
    "h100": Target(80 * 2**30, 16_384, "µs", {"xla_gpu_collect_cost_model_stats": True}),
    "v5e": Target(16 * 2**30, 1024, "cycles", {}),
}


def _description_of_h100() -> str:
    """JAX's CUDA plugin holds it as text."""
    plugin: Any = importlib.util.find_spec("jax_plugins.xla_cuda13")
    library = Path(plugin.submodule_search_locations[0]) / "xla_cuda_plugin.so"
    with library.open("rb") as file, mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ) as data:
        name = data.find(b'device_description_str: "NVIDIA H100 80GB HBM3"')
        return data[data.rfind(b"gpu_device_info {", 0, name) : data.find(b"\0", name)].decode()


@functools.cache
def devices(target: str) -> list[Any]:
    """Eight H100s, or a 2×2 TPU."""
    if target == "v5e":
        return list(topologies.get_topology_desc("v5e:2x2", "tpu").devices)
    config = _description_of_h100()
    return list(topologies.get_topology_desc(platform="cuda", target_config=config, topology="1x1x8").devices)


class Program(NamedTuple):
    compiled: Any
    lanes: int
    estimate: int | None  # The bytes that jaxes expects it to need.
    period: int  # The steps between two looks at the stop criteria.


class _Compiled(Exception):
    """Ends a sweep where it would first touch the device."""


def program_of(sweep: Callable[[], Any], target: str) -> Program:
    """`sweep` calls `jaxes.sweep` with some of the target's devices."""
    sizes, measure = [], memory.footprint

    def footprint(*arguments: Any) -> memory.Footprint:
        sizes.append(measure(*arguments))
        return sizes[-1]

    def compiled(program: compiling.Program, arguments: Any, place: Any, *_: Any) -> None:
        lowered, lanes = (
            program.jitted().lower(*executables.shapes_at(place, arguments)),
            len(arguments[3].step),
        )
        period = step.review_period(arguments[0], arguments[2].algorithm)
        executable = lowered.compile(TARGETS[target].options)
        raise _Compiled(Program(executable, lanes, lanes * sizes[0].peak, period))

    with (
        mock.patch.object(memory, "device_available", return_value=TARGETS[target].memory),
        mock.patch.object(memory, "footprint", footprint),
        mock.patch.object(executables, "compiling_in"),
        mock.patch.object(executables, "compiled", compiled),
    ):
        try:
            sweep()
        except _Compiled as stopped:
            return stopped.args[0]  # type: ignore[no-any-return]
    raise RuntimeError("the sweep compiled nothing")
