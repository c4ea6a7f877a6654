"""One run to its end, in compiled chunks."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.core.reasons import Stop, unfinished
from jaxes.core.result import Result
from jaxes.core.strategy import Algorithm
from jaxes.objectives.tracing import Traced
from jaxes.programs import compiling
from jaxes.run import loop, resuming, step
from jaxes.run.job import Job
from jaxes.run.step import Run
from jaxes.run.summary import RunSummary
from jaxes.storage import states
from jaxes.storage.checkpoint import Checkpoint, SaveTimer
from jaxes.support.interrupts import Interrupts, carrying
from jaxes.support.progress import ChunkSizer


def _resumed(job: Job, objective: Traced, new: Run, checkpoint: Checkpoint) -> Run:
    stored = checkpoint.read("run")
    if stored is None:
        return new
    latest, going = states.filled(new, stored["latest"]), states.filled(new, stored["going"])
    resuming.require_same_objective(checkpoint.path, job, objective, latest.summary)
    # The last step of a budget may be a part of a batch, so a larger one goes on from before it.
    run = going if latest.summary.stop == Stop.MAX_EVALS and latest.summary.nfev < job.max_evals else latest
    return run._replace(summary=resuming.with_new_marks(run.summary, stored["marks"], job.marks))


def in_chunks(
    job: Job,
    objective: Traced,
    algorithm: Algorithm,
    seed: np.ndarray,
    hazards: compiling.Hazards,
    checkpoint: Checkpoint | None,
    interrupts: Interrupts,
    advanced: Callable[[RunSummary], None],
    report: Callable[[RunSummary], Result],
) -> Result:
    def result() -> Result:
        return report(
            run.summary._replace(stop=np.int32(int(run.summary.stop) or unfinished(interrupts.out_of_time)))
        )

    advance = compiling.jitted(loop.advance_run, objective.function, donate=3, checked=hazards)
    sizer, timer = ChunkSizer(), SaveTimer()
    with job.precision():
        placed: Any = jax.device_put((job, objective, algorithm))
        run = compiling.jitted(step.begin)(placed[0], placed[2], seed)
        if checkpoint is not None:
            run = jax.device_put(_resumed(job, objective, run, checkpoint))
            checkpoint.accept()
        ending = interrupts.requested
        while int(run.summary.stop) == Stop.RUNNING and not ending:
            going = checkpoint and states.by_name(run)
            with sizer.chunk() as rounds:
                run = jax.block_until_ready(advance(*placed, run, rounds))
            interrupts.progressed = True
            ending = interrupts.requested
            if checkpoint is not None and (timer.due or ending or int(run.summary.stop)):
                part = {"latest": states.by_name(run), "going": going, "marks": job.marks}
                try:
                    with timer.saving():
                        checkpoint.write({"run": part})
                except OSError as error:
                    carrying(error, result())
                    raise
            advanced(run.summary)
    return result()
