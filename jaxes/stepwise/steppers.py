"""What makes the steps of a ledger's run: compiled code, or for a `RunsInNumPy` algorithm NumPy."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxes.core.capabilities import Relays, RunsInNumPy
from jaxes.core.reasons import Stop
from jaxes.core.strategy import Algorithm, Candidates
from jaxes.numerics import backend
from jaxes.numerics.arrays import on_host, uncompiled
from jaxes.planning.planner import Plan
from jaxes.programs import compiling, executables
from jaxes.run import memory, step
from jaxes.run.job import Job
from jaxes.run.report import metric_names
from jaxes.run.step import Run
from jaxes.stepwise.packing import Packed, packed
from jaxes.support.pytree import is_built_in

# Up to this size of a run, optimised code would be no faster: the calls from Python take the time.
_SMALL_BYTES = 2**16
# With a budget this large, compiling a `Relays` algorithm repays itself; if the run lasts for so many
# evaluations.
_WORTH_COMPILING, _BEFORE_COMPILING = 4000, 600


def _begin(fixed: Packed, seed: Array) -> Packed:
    return packed(step.begin(*fixed.unpacked(), seed))


def _ask(fixed: Packed, state: Packed, index: Array) -> tuple[Array, Packed, Packed, Array]:
    run, (job, algorithm) = state.unpacked(), fixed.unpacked()
    candidates, _, asked = step.ask(job, algorithm, run._replace(step=index))
    size = step.candidate_count(job, algorithm, candidates)
    return candidates.x, packed(candidates.memo), packed(run._replace(search=asked.search)), size


def _tell(
    fixed: Packed, state: Packed, x: Array, memo: Packed, values: Array, flags: Array, trials: Any
) -> tuple[Packed, Array]:
    job, algorithm = fixed.unpacked()
    candidates, outcome = Candidates(x, memo.unpacked()), job.blank.of_rows(values, trials)
    run = step.tell(job, algorithm, state.unpacked(), candidates, flags[0], outcome, flags[1])
    return packed(run), run.summary.stop


def _mend(fixed: Packed, state: Packed, x: Array, memo: Packed, rows: Array, values: Array) -> Packed:
    return packed(
        step.mend(*fixed.unpacked(), state.unpacked(), Candidates(x, memo.unpacked()), rows, values)
    )


def _review(fixed: Packed, state: Packed) -> tuple[Packed, Array]:
    run = step.review(*fixed.unpacked(), state.unpacked())
    return packed(run), run.summary.stop


class CompiledStepper:
    """Each part of a step is compiled when it is first needed. The user's numbers are only its arguments."""

    metrics: list[str]
    _state: Packed

    def __init__(self, job: Job, algorithm: Algorithm, device: Any, small: bool) -> None:
        """It has no run until it is `begun` or restored."""
        self._x64, self._device, self._algorithm = job.sign.dtype == np.float64, device, algorithm
        self._period, self._steps, self._small = step.review_period(job, algorithm), 0, small
        self._compiled: dict[Any, Any] = {}
        with jax.enable_x64(self._x64), backend.targeting(device):
            self._fixed = jax.device_put(packed((job, algorithm)), device)

    @classmethod
    def begun(cls, job: Job, plan: Plan, seed: np.ndarray) -> "CompiledStepper":
        (algorithm,), device = plan.algorithms, plan.device
        with job.precision(), backend.targeting(device):
            size = memory.footprint(job, plan.traced, algorithm)
            memory.require_one_run(size.peak, plan.strategy.name, job.layout.size, device)
            stepper = cls(job, algorithm, device, size.state + size.scratch <= _SMALL_BYTES)
            stepper.metrics = metric_names(job, algorithm)
        stepper._state = stepper._call(_begin, seed)
        return stepper

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        with jax.enable_x64(self._x64):
            if function not in self._compiled:
                donate: Any = () if function in (_begin, _mend) else 1
                effort = compiling.Effort.SMALL if self._small else compiling.Effort.FULL
                program = compiling.Program(function, None, donate, None, self._device.platform, effort)
                with backend.targeting(self._device):
                    self._compiled[function] = executables.compiled(
                        program, (self._fixed, *arguments), self._device, lambda: is_built_in(self._algorithm)
                    )
            return self._compiled[function](self._fixed, *arguments)

    def ask(self, index: int) -> tuple[Candidates, int]:
        """A batch, and how many of its rows are candidates."""
        x, memo, self._state, size = self._call(_ask, self._state, np.uint32(index))
        return Candidates(x, memo), int(np.asarray(size))

    def mended(self, candidates: Candidates, rows: np.ndarray, values: np.ndarray) -> Candidates:
        """With a memo that fits the `rows` which have been replaced."""
        return candidates._replace(memo=self._call(_mend, self._state, *candidates, rows, values))

    def tell(self, candidates: Candidates, values: np.ndarray, flags: np.ndarray, trials: Any) -> Stop:
        """`flags` says which rows are counted, and which are repeated."""
        self._state, stop = self._call(_tell, self._state, *candidates, values, flags, trials)
        self._steps += 1
        if not self._steps % self._period:
            self._state, stop = self._call(_review, self._state)
        return Stop(int(np.asarray(stop)))

    def run(self, field: str | None = None) -> Any:
        """The `Run`, or one field of it, in NumPy arrays."""
        return self._state.on_host(field)

    def plain(self, candidates: Candidates) -> Candidates:
        """As they are stored."""
        return Candidates(candidates.x, candidates.memo.on_host())

    def shapes(self) -> Candidates:
        """Of what `plain` gives."""
        with jax.enable_x64(self._x64), backend.targeting(self._device):
            x, memo, *_ = jax.eval_shape(_ask, self._fixed, self._state, np.uint32(0))
            return Candidates(x, jax.eval_shape(Packed.unpacked, memo))

    def restore(self, run: Run, batches: list[Candidates]) -> list[Candidates]:
        with jax.enable_x64(self._x64):
            self._state, self._steps = jax.device_put(packed(run), self._device), int(run.step)
        return [Candidates(x, packed(memo)) for x, memo in batches]


def _in_fixed_types(tree: Any) -> Any:
    """NumPy widens integers as it goes."""
    leaves = jax.tree.map(np.array, tree)
    return jax.tree.map(lambda leaf: leaf.astype(np.int64) if leaf.dtype.kind == "i" else leaf, leaves)


class HostStepper:
    """The same with nothing to compile. It calls the very functions that `jit` would."""

    def __init__(self, job: Job, plan: Plan, seed: np.ndarray) -> None:
        (algorithm,) = plan.algorithms
        self._fixed, self._period = (job, algorithm), step.review_period(job, algorithm)
        with on_host():
            self._run = uncompiled(step.begin)(job, algorithm, seed)
            self.metrics = sorted(algorithm.metrics(self._run.search))

    def _asked(self, index: Any) -> tuple[Candidates, Run]:
        with on_host():
            candidates, _, asked = uncompiled(step.ask)(*self._fixed, self._run._replace(step=index))
        return candidates, self._run._replace(search=asked.search)

    def ask(self, index: int) -> tuple[Candidates, int]:
        candidates, self._run = self._asked(index)
        with on_host():
            return candidates, int(step.candidate_count(*self._fixed, candidates))

    def mended(self, candidates: Candidates, rows: np.ndarray, values: np.ndarray) -> Candidates:
        with on_host():
            return candidates._replace(
                memo=uncompiled(step.mend)(*self._fixed, self._run, candidates, rows, values)
            )

    def tell(
        self, candidates: Candidates, values: np.ndarray, flags: np.ndarray, trials: Any, **details: Any
    ) -> Stop:
        """`details` are further fields of the outcome."""
        with on_host():
            outcome = self._fixed[0].blank.of_rows(values, trials)
            outcome = outcome._replace(**details) if details else outcome
            run = uncompiled(step.tell)(*self._fixed, self._run, candidates, flags[0], outcome, flags[1])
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


class RelayStepper(HostStepper):
    """For a `Relays` algorithm. What it gives to be stored is the same before and after the change."""

    def __init__(self, job: Job, plan: Plan, seed: np.ndarray) -> None:
        super().__init__(job, plan, seed)
        self._compiled: CompiledStepper | None = None
        self._like = super().shapes()

    def _relayed(self) -> CompiledStepper | None:
        if self._compiled or self._run.summary.nfev < _BEFORE_COMPILING:
            return self._compiled
        job, opening = self._fixed
        if (algorithm := opening.successor(self._run.search)) is not None:  # type: ignore[attr-defined]
            run = super().run()
            with job.precision():
                like = step.shapes(job, algorithm.inner())
            inner, row = _typed_like(
                (run.search.inner, run.summary.history.row), (like.search, like.summary.history.row)
            )
            history, stop = run.summary.history._replace(row=row), run.summary.stop.astype(np.int32)
            run = run._replace(
                search=run.search._replace(inner=inner),
                summary=run.summary._replace(history=history, stop=stop),
            )
            self._compiled = CompiledStepper(job, algorithm, compiling.stepping_device(True), small=True)
            self._compiled.restore(run, [])
            self._memo = self._compiled.shapes().memo
        return self._compiled

    def ask(self, index: int) -> tuple[Candidates, int]:
        return compiled.ask(index) if (compiled := self._relayed()) else super().ask(index)

    def _for_compiled(self, candidates: Candidates) -> Candidates:
        if isinstance(candidates.memo, Packed):
            return candidates
        return candidates._replace(memo=packed(_typed_like(candidates.memo, self._memo)))

    def mended(self, candidates: Candidates, rows: np.ndarray, values: np.ndarray) -> Candidates:
        if compiled := self._relayed():
            return compiled.mended(self._for_compiled(candidates), rows, values)
        return super().mended(candidates, rows, values)

    def tell(
        self, candidates: Candidates, values: np.ndarray, flags: np.ndarray, trials: Any, **_: Any
    ) -> Stop:
        if compiled := self._relayed():
            return compiled.tell(self._for_compiled(candidates), values, flags, trials)
        return super().tell(candidates, values, flags, trials)

    def run(self, field: str | None = None) -> Any:
        return _in_fixed_types(self._compiled.run(field)) if self._compiled else super().run(field)

    def plain(self, candidates: Candidates) -> Candidates:
        memo = candidates.memo
        return super().plain(Candidates(candidates.x, memo.on_host() if isinstance(memo, Packed) else memo))

    def shapes(self) -> Candidates:
        return self._like

    def restore(self, run: Run, batches: list[Candidates]) -> list[Candidates]:
        self._compiled = None
        return super().restore(run, batches)


def _typed_like(tree: Any, like: Any) -> Any:
    return jax.tree.map(lambda leaf, other: np.asarray(leaf, other.dtype), tree, like)


def stepper_for(job: Job, plan: Plan, seed: np.ndarray) -> CompiledStepper | HostStepper:
    if plan.device:
        return CompiledStepper.begun(job, plan, seed)
    (algorithm,) = plan.algorithms
    relays = isinstance(algorithm, Relays) and not isinstance(algorithm.inner(), RunsInNumPy)
    return (RelayStepper if relays and plan.job.max_evals >= _WORTH_COMPILING else HostStepper)(
        job, plan, seed
    )
