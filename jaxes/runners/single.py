"""One run to its end, in compiled chunks or point by point."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxes.core.reasons import Stop
from jaxes.core.result import Result
from jaxes.core.strategy import Strategy
from jaxes.runners import compiling, identity, loop, states
from jaxes.runners import run as one
from jaxes.runners.checkpoint import Cadence, Checkpoint
from jaxes.runners.desk import Desk
from jaxes.runners.evaluations import Values
from jaxes.runners.interrupts import Interrupts, carrying
from jaxes.runners.objective import Traced, UsersError
from jaxes.runners.precision import Float32Alarm
from jaxes.runners.progress import Pacer
from jaxes.runners.run import Job, Run, Tally


def _resumed(job: Job, objective: Traced, new: Run, checkpoint: Checkpoint) -> Run:
    stored = checkpoint.read("run")
    if stored is None:
        return new
    latest, going = states.filled(new, stored["latest"]), states.filled(new, stored["going"])
    identity.require_same_objective(checkpoint.path, job, objective, latest.tally)
    # The last step of a budget may be a part of a batch, so a larger one goes on from before it.
    run = going if latest.tally.stop == Stop.MAX_EVALS and latest.tally.nfev < job.max_evals else latest
    return run._replace(tally=states.remarked(run.tally, stored["marks"], job.marks))


def in_chunks(
    job: Job,
    objective: Traced,
    strategy: Strategy,
    seed: np.ndarray,
    hazards: compiling.Hazards,
    checkpoint: Checkpoint | None,
    interrupts: Interrupts,
    advanced: Callable[[Tally], None],
    report: Callable[[Tally], Result],
) -> Result:
    def result() -> Result:
        return report(run.tally._replace(stop=np.int32(int(run.tally.stop) or Stop.INTERRUPTED)))

    advance = compiling.jitted(loop.advance_run, objective.function, donate=3, checked=hazards)
    pacer, cadence = Pacer(), Cadence()
    with jax.enable_x64(job.sign.dtype == np.float64):
        placed: Any = jax.device_put((job, objective, strategy))
        run = compiling.jitted(one.begin)(placed[0], placed[2], seed)
        if checkpoint is not None:
            run = jax.device_put(_resumed(job, objective, run, checkpoint))
            checkpoint.accept()
        while int(run.tally.stop) == Stop.RUNNING and not interrupts.requested:
            going = checkpoint and states.by_name(run)
            with pacer.chunk() as rounds:
                run = jax.block_until_ready(advance(*placed, run, rounds))
            if checkpoint is not None and (cadence.due or interrupts.requested or int(run.tally.stop)):
                part = {"latest": states.by_name(run), "going": going, "marks": job.marks}
                try:
                    with cadence.saving():
                        checkpoint.write({"run": part})
                except OSError as error:
                    carrying(error, result())
                    raise
            advanced(run.tally)
    return result()


def resume(desk: Desk, objective: Traced | None, checkpoint: Checkpoint) -> None:
    state, values = checkpoint.read("run"), checkpoint.read("values")
    if state is not None and values is not None:
        desk.restore(state, values)
        desk.recall()
        if objective is not None:
            with jax.enable_x64(desk.job.sign.dtype == np.float64):
                identity.require_same_objective(checkpoint.path, desk.job, objective, desk.tally())
    checkpoint.accept()


def by_points(
    desk: Desk,
    values: Values,
    checkpoint: Checkpoint | None,
    in_python: bool,
    stepped: Callable[[], None],
    report: Callable[[Tally], Result],
) -> Result:
    """If the objective runs `in_python`, every value is saved before the next is awaited."""

    def result() -> Result:
        desk.halt(Stop.INTERRUPTED)  # Unless it has ended otherwise.
        return report(desk.tally())

    saved, alarm = None, Float32Alarm(desk.job.space._region.dtype)
    try:
        with contextlib.closing(values):
            for ticket, value in values:
                whole = desk.give(ticket, value)
                if checkpoint is not None and (in_python or desk.settled):
                    state = {} if saved == desk.changes else {"run": desk.state()}
                    checkpoint.write({"values": desk.values()} | state)
                    saved = desk.changes
                if in_python:
                    alarm.check(value)
                if whole or (desk.closed and desk.settled):
                    stepped()
    except UsersError:
        raise
    except BaseException as error:
        with contextlib.suppress(RuntimeError):  # A second Ctrl-C may fall in the midst of a step.
            if (so_far := result()).nfev > so_far.failures:
                carrying(error, so_far)
        raise
    return result()
