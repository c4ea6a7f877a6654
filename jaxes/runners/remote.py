"""What runs on a worker. Importing it does not load JAX."""

import contextlib
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import psutil

from jaxes.core.values import as_number
from jaxes.runners import module_data
from jaxes.runners.captures import Place
from jaxes.runners.parcel import Opened, Packed, Parcel


class Failure(NamedTuple):
    """An evaluation that gave no value. As text it reaches us from any worker, whatever was raised."""

    cause: str


class Reply(NamedTuple):
    outcome: float | Failure | None  # None if there was nothing to evaluate.
    drawn: frozenset[int] = frozenset()  # For `Parcel.advance`.
    stale: tuple[Place, ...] = ()  # Module data that differs from the script's.
    notes: tuple[str, ...] = ()


class SimulatorError(Exception):
    """Its message says all, so it is shown without a traceback."""


def call(function: Callable[..., Any], point: Any, key_words: Any) -> Any:
    if key_words is None:
        return function(point)
    from jaxes.core.random import from_words

    return function(point, from_words(key_words))


def _attempt(work: Callable[[], Any]) -> Any:
    try:
        return work()
    except SimulatorError as error:
        return Failure(str(error))
    except KeyboardInterrupt:
        raise
    except BaseException:
        return Failure(traceback.format_exc().rstrip())


# Each thread keeps its last objective, and with it whatever that has loaded.
_kept = threading.local()


def _opened(packed: Packed | None) -> Opened:
    if packed is not None and (not hasattr(_kept, "last") or _kept.last.packed.name != packed.name):
        _kept.last = Opened(packed)
    last: Opened = _kept.last
    return last


def evaluate(parcel: Parcel | Packed | None, ticket: int, point: Any, key_words: Any, unique: str) -> Reply:
    """None stands for the last parcel. `unique` keeps Dask from taking two evaluations for the same task."""
    if isinstance(parcel, Parcel):
        return Reply(_attempt(lambda: as_number(call(parcel.function, point, key_words))))
    opened, drawn = _attempt(lambda: _opened(parcel)), set[int]()
    if isinstance(opened, Failure):
        return Reply(opened)
    with opened.evaluation(ticket, drawn):
        outcome = _attempt(lambda: as_number(call(opened.function, point, key_words)))
    return Reply(outcome, frozenset(drawn), tuple(opened.stale), tuple(opened.notes))


def prepare(parcel: Parcel | Packed, unique: str = "") -> Reply:
    """Load the objective, so that no evaluation is timed for that."""
    if isinstance(parcel, Parcel):
        return Reply(None)
    opened = _attempt(lambda: _opened(parcel))
    return Reply(opened) if isinstance(opened, Failure) else Reply(None, stale=tuple(opened.stale))


def receive(data: dict[Place, bytes]) -> Reply:
    """In a process of our own: take over the script's module data."""
    opened, missed = _opened(None), []
    for place in opened.stale:
        try:
            module_data.put(place, pickle.loads(data[place]))
        except Exception:
            missed.append(place)
    opened.compare()
    opened.stale = missed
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
