"""What runs on a worker. Importing it does not load JAX."""

import contextlib
import math
import multiprocessing
import os
import pickle
import signal
import subprocess
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import psutil

from jaxes.core.outcome import Outcome
from jaxes.objectives.closures import Place
from jaxes.objectives.objective import Objective
from jaxes.workers import module_data
from jaxes.workers.settings import Settings
from jaxes.workers.shipping import LoadedObjective, Named, PickledObjective, PortableObjective


class Failure(NamedTuple):
    """An evaluation that gave no value. As text it reaches us from any worker, whatever was raised."""

    cause: str
    timed_out: bool = False
    constraints: Any = None  # If those that are functions gave theirs before the objective raised.
    fatal: bool = False  # Whether no evaluation is likely to succeed, if none has yet.


class Reply(NamedTuple):
    outcome: Outcome | Failure | None  # None if there was nothing to evaluate.
    drawn: frozenset[int] = frozenset()  # For `PortableObjective.advance`.
    stale: tuple[Place, ...] = ()  # Module data that differs from the script's.
    notes: tuple[str, ...] = ()
    duration: float = math.nan
    unknown: bool = False  # Whether the worker lacks the objective that was only named.


class SimulatorError(Exception):
    """Its message says all, so it is shown without a traceback."""


class MissingOutputError(SimulatorError):
    """The program has ended well, and not even mentioned an output."""


def _attempt(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except SimulatorError as error:
        late = isinstance(error.__cause__, subprocess.TimeoutExpired)
        return Failure(str(error), late, fatal=isinstance(error, MissingOutputError))
    except KeyboardInterrupt:
        raise
    except BaseException:
        return Failure(traceback.format_exc().rstrip())


# Each thread keeps its last objective, and with it whatever that has loaded.
_kept = threading.local()


def _loaded(pickled: PickledObjective | None) -> LoadedObjective:
    if pickled is not None and (not hasattr(_kept, "last") or _kept.last.pickled.name != pickled.name):
        _kept.last = LoadedObjective(pickled)
    last: LoadedObjective = _kept.last
    return last


def evaluate(portable: Any, trial: int, point: Any, key_data: Any, settings: Settings, unique: str) -> Reply:
    """`portable` is the objective, in any form; its name, if it has been sent before; or None for the last.

    `unique` keeps Dask from merging two evaluations.
    """

    def timed(objective: Objective) -> Reply:
        start, found = time.perf_counter(), list[Any]()
        with settings.applied():
            outcome = _attempt(lambda: objective.on_host(point, key_data, found=found.append))
        if isinstance(outcome, Failure) and found and len(found[0]) == objective.count > 0:
            outcome = outcome._replace(constraints=found[0])
        return Reply(outcome, duration=time.perf_counter() - start)

    if isinstance(portable, PortableObjective | Named):
        return timed(portable.objective)
    if isinstance(portable, str):
        if not (hasattr(_kept, "last") and _kept.last.pickled.name == portable):
            return Reply(None, unknown=True)
        portable = None
    loaded, drawn = _attempt(lambda: _loaded(portable)), set[int]()
    if isinstance(loaded, Failure):
        return Reply(loaded)
    with loaded.evaluation(trial, drawn):
        reply = timed(loaded.objective)
    return reply._replace(drawn=frozenset(drawn), stale=tuple(loaded.stale), notes=tuple(loaded.notes))


def prepare(portable: PortableObjective | PickledObjective, settings: Settings, unique: str = "") -> Reply:
    """Load the objective, and JAX if need be, so that no evaluation is timed for that."""
    settings.applied().close()
    if isinstance(portable, PortableObjective):
        return Reply(None)
    loaded = _attempt(lambda: _loaded(portable))
    return Reply(loaded) if isinstance(loaded, Failure) else Reply(None, stale=tuple(loaded.stale))


def receive(data: dict[Place, bytes]) -> Reply:
    """In a process of our own: take over the script's module data."""
    loaded, missed = _loaded(None), []
    for place in loaded.stale:
        try:
            module_data.put(place, pickle.loads(data[place]))
        except Exception:
            missed.append(place)
    loaded.compare()
    loaded.stale = missed
    return Reply(None)


def become_worker(parent: int, start_method: str, script: str | None) -> None:
    """In a process of our own. Its parent answers Ctrl-C, and it ends if its parent is killed."""
    signal.signal(signal.SIGINT, lambda *_: None)  # Unlike SIG_IGN, this does not pass on to its children.
    # Processes that the objective starts are made as the script would make them.
    multiprocessing.set_start_method(start_method, force=True)
    if script is not None:
        vars(sys.modules["__main__"]).update(__file__=script, __spec__=None)
    threading.Thread(target=_follow, args=(parent,), daemon=True).start()


def _follow(parent: int) -> None:
    # On Windows, getppid() does not change when the parent dies.
    with contextlib.suppress(psutil.NoSuchProcess):
        process = psutil.Process(parent)
        while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
            time.sleep(0.2)
    for child in psutil.Process().children(recursive=True):
        with contextlib.suppress(psutil.Error):
            child.kill()
    os._exit(1)


def retire() -> None:
    """A process waits for its children before it ends, and joblib's idle ones stay for minutes."""
    for child in multiprocessing.active_children():
        if not child.daemon:
            child.terminate()
