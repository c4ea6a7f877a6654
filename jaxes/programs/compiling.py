"""How the drivers compile, and the faults of XLA that they steer around."""

import contextlib
import enum
import functools
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax

from jaxes.numerics.backend import HAS_OLDER_EMITTER, default_device

# On CPU these call LAPACK. Before JAX 0.12, two threads that run them batched can deadlock.
_DECOMPOSITIONS = re.compile(
    r"cholesky|eigh?|geq.*|hessenberg|householder.*|lu|(orm)?qr|schur|svd|tri(ang|diag).*"
)
# Before JAX 0.12, a float64 arctangent in 512-bit vectors gives wrong values. These may become one.
_ARCTANGENTS = re.compile(r"a(tan2?|sin|cos)|complex .*(log|log1p|pow|sqrt|sinh|cosh|tanh)")
# Sums of up to this many terms are faster fused with what they add up, and longer ones in XLA's library.
_SHORT_SUM = 64
# The first pass makes one kernel of a loop, which takes a fifth longer over tiles. Before JAX 0.11, the
# second drops barriers before XLA fuses; it may be skipped only with the first, which cannot emit them.
_AS_KERNELS = ("small-while-loop-hoisting", *["cse_barrier_expander"] * (jax.__version_info__ < (0, 11)))


class Effort(enum.Enum):
    """What a CPU's compiler spends on a program: LLVM's level, the choice of emitter, and passes to skip.

    XLA's older emitter takes half the time of the newer, but does not vectorise kernels that work in place.
    """

    FULL = None, False, ()
    BRISK = 1, True, ()
    TILES = 1, False, _AS_KERNELS
    FEW_TILES = 1, True, _AS_KERNELS
    SMALL = 0, True, ()  # For steps that take less time than a call from Python.


class Hazards(NamedTuple):
    """What would break a program on CPU, or slow it."""

    threads: bool = False
    wide_vectors: bool = False
    fused_sums: bool = False


def _sums_are_long(equations: Sequence[Any]) -> bool:
    """The largest sum decides."""
    sums = [each for each in equations if each.primitive.name == "reduce_sum"]
    terms, results = max(
        ((each.invars[0].aval.size, each.outvars[0].aval.size) for each in sums), default=(0, 0)
    )
    return terms > _SHORT_SUM * results


def _is_complex(value: Any) -> bool:
    return getattr(getattr(value, "dtype", None), "kind", "") == "c"


def hazards(equations: Sequence[Any]) -> Hazards:
    found = Hazards(fused_sums=_sums_are_long(equations))
    if jax.__version_info__ >= (0, 12):
        return found
    names = {
        "complex " * _is_complex(result.aval) + equation.primitive.name
        for equation in equations
        for result in equation.outvars
    }
    return found._replace(
        threads=any(_DECOMPOSITIONS.fullmatch(name.removeprefix("complex ")) for name in names),
        wide_vectors=any(map(_ARCTANGENTS.fullmatch, names)),
    )


def platform() -> str:
    return str(default_device().platform)


def stepping_device(beside_workers: bool) -> Any:
    """Where the search runs while Python evaluates. A TPU has no float64, and workers may need the GPU."""
    if platform() == "tpu" or (beside_workers and platform() != "cpu"):
        with contextlib.suppress(RuntimeError):  # JAX_PLATFORMS leaves the CPU out.
            return jax.local_devices(backend="cpu")[0]
    return default_device()


@functools.cache
def _known(option: str, value: Any) -> bool:
    """XLA drops options without notice."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def accepted(wanted: dict[str, Any]) -> dict[str, Any]:
    return {option: value for option, value in wanted.items() if _known(option, value)}


def options(checked: Hazards | None, effort: Effort = Effort.FULL) -> dict[str, Any]:
    """For the CPU. A program that has been `checked` for hazards gets more."""
    level, older_emitter, skipped = effort.value
    # This pass splits kernels between threads, and an uneven split is not vectorised.
    passes = [*skipped, "cpu-parallel-task-assigner"]
    wanted: dict[str, Any] = {"xla_disable_hlo_passes": ",".join(passes)}
    if level is not None:
        wanted["xla_backend_optimization_level"] = level
    if older_emitter and HAS_OLDER_EMITTER:
        wanted["xla_cpu_use_fusion_emitters"] = False
    # XLA keeps to 256 bits unless told otherwise; a CPU without more ignores this.
    if checked and not checked.wide_vectors:
        wanted["xla_cpu_prefer_vector_width"] = 512
    if checked and not checked.fused_sums:
        wanted["xla_cpu_experimental_ynn_fusion_type"] = "LIBRARY_FUSION_TYPE_DOT"
    return accepted(wanted)


class Program(NamedTuple):
    function: Callable[..., Any]
    objective: Any = None  # Each has a function of its own, so that dropping one frees its code and data.
    donate: int | tuple[()] = ()
    checked: Hazards | None = None
    backend: str | None = None
    effort: Effort = Effort.FULL

    @property
    def options(self) -> dict[str, Any]:
        on_cpu = (self.backend or platform()) == "cpu"
        return options(self.checked, self.effort) if on_cpu else {}

    def jitted(self) -> Any:
        return _jitted(self, tuple(self.options.items()))


@functools.lru_cache(maxsize=128)  # That is enough for some thirty objectives.
def _jitted(program: Program, chosen: tuple[tuple[str, Any], ...]) -> Any:
    function = functools.partial(program.function)
    return jax.jit(function, donate_argnums=program.donate, compiler_options=dict(chosen))
