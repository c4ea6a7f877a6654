"""What makes the steps of a ledger's run: compiled code, or for a `Portable` algorithm NumPy."""

import functools
from typing import Any

import jax
import numpy as np
from jax import Array, lax

from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm, Candidates
from jaxes.numerics.arrays import on_host, uncompiled
from jaxes.numerics.compiling import jitted
from jaxes.numerics.packing import Packed, packed
from jaxes.run import step
from jaxes.run.job import Job
from jaxes.run.step import Run


def _begin(fixed: Packed, seed: Array) -> Packed:
    return packed(step.begin(*fixed.unpacked(), seed))


def _ask(fixed: Packed, state: Packed, index: Array) -> tuple[Array, Packed, Packed, Array]:
    run, (job, algorithm) = state.unpacked(), fixed.unpacked()
    candidates, _, asked = step.ask(job, algorithm, run._replace(step=index))
    size = step.candidate_count(job, algorithm, candidates)
    return candidates.x, packed(candidates.memo), packed(run._replace(search=asked.search)), size


def _tell(
    fixed: Packed, state: Packed, x: Array, memo: Packed, values: Array, flags: Array
) -> tuple[Packed, Array]:
    job, algorithm = fixed.unpacked()
    candidates, repeated = Candidates(x, memo.unpacked()), [flags[1]] * job.layout.is_discrete
    run = step.tell(job, algorithm, state.unpacked(), candidates, flags[0], values, *repeated)
    due = run.step % step.review_period(job, algorithm) == 0
    run = lax.cond(due, lambda: step.review(job, algorithm, run), lambda: run)
    return packed(run), run.summary.stop


class CompiledStepper:
    def __init__(self, job: Job, algorithm: Algorithm, seed: np.ndarray, device: Any) -> None:
        self._x64, self._device = job.sign.dtype == np.float64, device
        compiled = functools.partial(jitted, backend=device.platform)
        self._ask, self._tell = compiled(_ask, donate=1), compiled(_tell, donate=1)
        with jax.enable_x64(self._x64):
            self._fixed = jax.device_put(packed((job, algorithm)), device)
            self._state: Packed = compiled(_begin)(self._fixed, seed)

    def ask(self, index: int) -> tuple[Candidates, int]:
        """A batch, and how many of its rows are candidates."""
        with jax.enable_x64(self._x64):
            x, memo, self._state, size = self._ask(self._fixed, self._state, np.uint32(index))
        return Candidates(x, memo), int(np.asarray(size))

    def tell(
        self, candidates: Candidates, values: np.ndarray, counted: np.ndarray, repeated: np.ndarray
    ) -> Stop:
        with jax.enable_x64(self._x64):
            self._state, stop = self._tell(
                self._fixed, self._state, *candidates, values, np.array([counted, repeated])
            )
        return Stop(int(np.asarray(stop)))

    def run(self, field: str | None = None) -> Any:
        """The `Run`, or one field of it, in NumPy arrays."""
        return self._state.on_host(field)

    def plain(self, candidates: Candidates) -> Candidates:
        """As they are stored."""
        return Candidates(candidates.x, candidates.memo.on_host())

    def shapes(self) -> Candidates:
        """Of what `plain` gives."""
        with jax.enable_x64(self._x64):
            x, memo, *_ = self._ask.eval_shape(self._fixed, self._state, np.uint32(0))
            return Candidates(x, jax.eval_shape(Packed.unpacked, memo))

    def restore(self, run: Run, batches: list[Candidates]) -> list[Candidates]:
        with jax.enable_x64(self._x64):
            self._state = jax.device_put(packed(run), self._device)
        return [Candidates(x, packed(memo)) for x, memo in batches]


def _in_fixed_types(tree: Any) -> Any:
    """NumPy widens integers as it goes."""
    leaves = jax.tree.map(np.array, tree)
    return jax.tree.map(lambda leaf: leaf.astype(np.int64) if leaf.dtype.kind == "i" else leaf, leaves)


class HostStepper:
    """The same with nothing to compile. It calls the very functions that `jit` would."""

    def __init__(self, job: Job, algorithm: Algorithm, seed: np.ndarray) -> None:
        self._fixed, self._period = (job, algorithm), step.review_period(job, algorithm)
        self._run = step.begin_on_host(job, algorithm, seed)

    def _asked(self, index: Any) -> tuple[Candidates, Run]:
        with on_host():
            candidates, _, asked = uncompiled(step.ask)(*self._fixed, self._run._replace(step=index))
        return candidates, self._run._replace(search=asked.search)

    def ask(self, index: int) -> tuple[Candidates, int]:
        candidates, self._run = self._asked(index)
        with on_host():
            return candidates, int(step.candidate_count(*self._fixed, candidates))

    def tell(
        self, candidates: Candidates, values: np.ndarray, counted: np.ndarray, repeated: np.ndarray
    ) -> Stop:
        with on_host():
            run = uncompiled(step.tell)(*self._fixed, self._run, candidates, counted, values, repeated)
            self._run = run if run.step % self._period else uncompiled(step.review)(*self._fixed, run)
        return Stop(int(self._run.summary.stop))

    def run(self, field: str | None = None) -> Any:
        return _in_fixed_types(self._run if field is None else getattr(self._run, field))

    def plain(self, candidates: Candidates) -> Candidates:
        return _in_fixed_types(candidates)

    def shapes(self) -> Candidates:
        return self.plain(self._asked(0)[0])

    def restore(self, run: Run, batches: list[Candidates]) -> list[Candidates]:
        self._run = run
        return batches
