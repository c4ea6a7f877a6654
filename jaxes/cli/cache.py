"""Compiled code that outlives the command, in JAX's persistent cache."""

import contextlib
import os
import platform

import jax
import platformdirs

_MOST_BYTES = 10**9


def enable() -> None:
    """Unless the user has set JAX's cache up or turned it off, or there is nowhere to write."""
    settings = jax.config.values
    if settings["jax_compilation_cache_dir"] or not settings["jax_enable_compilation_cache"]:
        return
    with contextlib.suppress(OSError):
        # The nodes of a cluster share a home, but not always a kind of processor.
        folder = platformdirs.user_cache_path("jaxes", appauthor=False) / platform.node()
        folder.mkdir(mode=0o700, parents=True, exist_ok=True)
        if os.access(folder, os.W_OK):
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_compilation_cache_max_size", _MOST_BYTES)
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.05)
