"""What runs on a worker. Importing it does not load JAX."""

import os
import signal
import threading
import time
import traceback
from collections.abc import Callable
from typing import Any, NamedTuple

import cloudpickle

from jaxes.core.values import as_number


class Failure(NamedTuple):
    """An evaluation that gave no value. As text it reaches us from any worker, whatever was raised."""

    cause: str


class SimulatorError(Exception):
    """Its message says all, so it is shown without a traceback."""


class Portable:
    """A function that travels by cloudpickle, so that any executor can send a lambda. Threads share it."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function
        self._pickled: bytes | None = None

    def __call__(self, *arguments: Any) -> Any:
        return self._function(*arguments)

    def pickled(self) -> bytes:
        if self._pickled is None:
            try:
                self._pickled = cloudpickle.dumps(self._function)
            except Exception as error:
                raise TypeError(
                    f"objective cannot be sent to another process ({error}); create that object inside the "
                    "objective, or pass a ThreadPoolExecutor as executor."
                ) from error
        return self._pickled

    def __reduce__(self) -> tuple[Any, ...]:
        return cloudpickle.loads, (self.pickled(),)


def call(function: Callable[..., Any], point: Any, key_words: Any) -> float:
    if key_words is None:
        return as_number(function(point))
    from jaxes.core.random import from_words

    return as_number(function(point, from_words(key_words)))


def evaluate(function: Callable[..., Any], point: Any, key_words: Any, unique: str) -> float | Failure:
    """`unique` keeps Dask from taking two evaluations of one point for the same task."""
    try:
        return call(function, point, key_words)
    except SimulatorError as error:
        return Failure(str(error))
    except (Exception, SystemExit):
        return Failure(traceback.format_exc().rstrip())


_installed: list[Callable[..., Any]] = []


def become_worker(parent: int) -> None:
    """In a process of our own. Its parent answers Ctrl-C, and it ends if its parent is killed."""
    signal.signal(signal.SIGINT, lambda *_: None)  # Unlike SIG_IGN, this does not pass on to its children.

    def watch() -> None:
        while os.getppid() == parent:
            time.sleep(0.2)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def install(pickled: bytes) -> Failure | None:
    try:
        _installed[:] = [cloudpickle.loads(pickled)]
    except Exception:
        return Failure(traceback.format_exc().rstrip())
    return None


def installed(*arguments: Any) -> Any:
    return _installed[0](*arguments)
