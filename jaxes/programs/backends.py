"""Keeping a process off the accelerator that its workers need. A TPU admits only one process."""

import contextlib
from collections.abc import Iterator

import jax
import jax.extend.backend

_set_aside: list[str | None] = []  # The user's own choice of platforms.


def _are_open() -> bool:
    """JAX refuses to change this setting from then on, and has no other public way to tell."""
    count = jax.config.values["jax_num_cpu_devices"]
    try:
        jax.config.update("jax_num_cpu_devices", count + 2)
    except RuntimeError:
        return True
    jax.config.update("jax_num_cpu_devices", count)
    return False


def users_platforms() -> str | None:
    return _set_aside[0] if _set_aside else jax.config.values["jax_platforms"]


@contextlib.contextmanager
def cpu_alone() -> Iterator[None]:
    """JAX opens all backends or none. Here it opens only the CPU's, and afterwards may open all again."""
    chosen = jax.config.values["jax_platforms"]
    if chosen == "cpu" or _are_open() or jax.distributed.is_initialized():
        yield
        return
    _set_aside.append(chosen)
    jax.config.update("jax_platforms", "cpu")
    try:
        yield
    finally:
        if _are_open():
            jax.extend.backend.clear_backends()
        jax.config.update("jax_platforms", _set_aside.pop())
