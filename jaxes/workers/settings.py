"""The script's settings that a worker must share, so that it computes what the script would.

Importing this does not load JAX.
"""

import contextlib
import os
import sys
from typing import Any, NamedTuple

from jaxes.support import resources

# JAX's context managers for what changes results, with their defaults.
_USUAL = {
    "enable_x64": False,
    "default_matmul_precision": None,
    "default_prng_impl": "threefry2x32",
    "threefry_partitionable": True,
    "numpy_dtype_promotion": "standard",
    "numpy_rank_promotion": "allow",
    "debug_nans": False,
    "debug_infs": False,
}
_DRIVERS_OWN = (("default_matmul_precision", "highest"),)  # It is no reason to load JAX.
_THREADS = ("OMP", "OPENBLAS", "MKL", "BLIS", "NUMBA", "NUMEXPR")


class Settings(NamedTuple):
    changed: tuple[tuple[str, Any], ...] = ()

    @classmethod
    def here(cls) -> "Settings":
        """Those of this thread, which may be within a `with`."""
        import jax

        values = ((name, getattr(jax, name).value) for name in _USUAL)
        plain = ((name, getattr(value, "value", value)) for name, value in values)
        return cls(tuple((name, value) for name, value in plain if value != _USUAL[name]))

    def applied(self) -> contextlib.ExitStack:
        stack = contextlib.ExitStack()
        if self.changed and (self.changed != _DRIVERS_OWN or "jax" in sys.modules):
            import jax

            for name, value in self.changed:
                stack.enter_context(getattr(jax, name)(value))
        return stack

    def environment(self) -> dict[str, str]:
        """For a process of our own, which then need not load JAX unless the objective does."""
        return {"JAX_ENABLE_X64": "False"} | {
            f"JAX_{name.upper()}": str(value) for name, value in self.changed
        }


def thread_limits(workers: int) -> dict[str, str]:
    """Each worker's share of the cores, unless the user has set a limit."""
    names = [*(f"{library}_NUM_THREADS" for library in _THREADS), "VECLIB_MAXIMUM_THREADS"]
    share = os.environ.get("OMP_NUM_THREADS", str(max(resources.cores() // workers, 1)))
    return {name: share for name in names if name not in os.environ}
