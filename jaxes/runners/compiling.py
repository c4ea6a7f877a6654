"""How the drivers compile, and the faults of XLA that they steer around."""

import functools
import re
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax

from jaxes.runners.objective import KEPT

# On CPU these call LAPACK. Before JAX 0.12, two threads that run them batched can deadlock.
_DECOMPOSITIONS = re.compile(
    r"cholesky|eigh?|geq.*|hessenberg|householder.*|lu|(orm)?qr|schur|svd|tri(ang|diag).*"
)
# Before JAX 0.12, a float64 arctangent in 512-bit vectors gives wrong values. These may become one.
_ARCTANGENTS = re.compile(r"a(tan2?|sin|cos)|complex .*(log|log1p|pow|sqrt|sinh|cosh|tanh)")


class Hazards(NamedTuple):
    """What a program cannot have on CPU."""

    threads: bool = False
    wide_vectors: bool = False


def hazards(equations: Iterable[Any]) -> Hazards:
    if jax.__version_info__ >= (0, 12):
        return Hazards()
    names = {
        "complex " * ("complex" in str(getattr(result.aval, "dtype", ""))) + equation.primitive.name
        for equation in equations
        for result in equation.outvars
    }
    return Hazards(
        threads=any(_DECOMPOSITIONS.fullmatch(name.removeprefix("complex ")) for name in names),
        wide_vectors=any(map(_ARCTANGENTS.fullmatch, names)),
    )


def platform() -> str:
    return str(jax.device_put(0).device.platform)


@functools.cache
def _known(option: str, value: Any) -> bool:
    """XLA drops options without notice."""
    try:
        jax.jit(lambda: None, compiler_options={option: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def options(wide_vectors: bool) -> dict[str, Any]:
    """For the CPU."""
    wanted: dict[str, Any] = {
        # This pass splits kernels between threads, and an uneven split is not vectorised.
        "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
        # The library gets products alone: short sums are faster fused with what they add up.
        "xla_cpu_experimental_ynn_fusion_type": "LIBRARY_FUSION_TYPE_DOT",
    }
    if wide_vectors:  # XLA keeps to 256 bits unless told otherwise; a CPU without more ignores this.
        wanted["xla_cpu_prefer_vector_width"] = 512
    return {option: value for option, value in wanted.items() if _known(option, value)}


def jitted(
    function: Callable[..., Any],
    objective: Any = None,
    donate: int | None = None,
    checked: Hazards | None = None,
    backend: str | None = None,
) -> Any:
    """`function` under jit, with wide vectors if it has been `checked` for them.

    Each objective has a function of its own, so that dropping one frees its code and data.
    """
    chosen = (
        options(checked is not None and not checked.wide_vectors) if (backend or platform()) == "cpu" else {}
    )
    return _jitted(function, objective, donate, tuple(chosen.items()))


@functools.lru_cache(maxsize=4 * KEPT)
def _jitted(function: Callable[..., Any], objective: Any, donate: int | None, chosen: Any) -> Any:
    donated = () if donate is None else donate
    return jax.jit(functools.partial(function), donate_argnums=donated, compiler_options=dict(chosen))
