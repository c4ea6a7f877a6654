"""Ctrl-C, SIGTERM, SIGHUP and a deadline as a request to stop, which a run heeds where its state is whole."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable
from typing import Any, TypeVar

from jaxes.support import checks

Returned = TypeVar("Returned")
# A closed terminal sends it twice, from the kernel and from the shell, so a second one means nothing.
_HANGUP = getattr(signal, "SIGHUP", None)
ENDING = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]


def interrupt(number: int, _: Any) -> None:
    """A handler that makes any signal act as Ctrl-C does."""
    if number == _HANGUP:
        signal.signal(number, signal.SIG_IGN)
    raise KeyboardInterrupt


def deadline_after(max_time: Any) -> float:
    return (
        math.inf if max_time in (None, math.inf) else time.monotonic() + checks.positive("max_time", max_time)
    )


class Interrupts:
    """Within `with`, the signals set `signalled`. A second one is not held back.

    Unless the run is `saved`, only those are caught that would raise `KeyboardInterrupt`.
    """

    def __init__(self, saved: bool, deadline: float = math.inf) -> None:
        """The `deadline`, by `time.monotonic`, counts once the run has `progressed` and so has a result."""
        self.signalled, self._saved, self._breakable = False, saved, False
        self.deadline, self.progressed = deadline, False
        self._handlers: dict[int, Any] = {}
        self.raised: KeyboardInterrupt | None = None

    @property
    def requested(self) -> bool:
        return self.signalled or (self.progressed and time.monotonic() >= self.deadline)

    @property
    def out_of_time(self) -> bool:
        """Whether it is the deadline that has left a run unfinished."""
        return self.deadline < math.inf and not self.signalled

    def __enter__(self) -> "Interrupts":
        if threading.current_thread() is threading.main_thread():
            for number in ENDING:
                handler = signal.getsignal(number)
                if handler in (signal.default_int_handler, interrupt) or (
                    self._saved and handler not in (signal.SIG_IGN, None)
                ):
                    self._handlers[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: Any) -> None:
        for number, handler in self._handlers.items():
            spent = self.signalled and number == _HANGUP and handler is interrupt
            signal.signal(number, signal.SIG_IGN if spent else handler)

    def _handle(self, number: int, _: Any) -> None:
        again, self.signalled = self.signalled and number != _HANGUP, True
        if again or self._breakable:
            self._breakable = False
            raise KeyboardInterrupt

    def breakable(self, work: Callable[..., Returned], *arguments: Any) -> Returned | None:
        """For work that can be given up at any point, such as waiting for an evaluation; None if it was."""
        try:
            self._breakable = True
            return work(*arguments)
        except KeyboardInterrupt as error:
            self.signalled, self.raised = True, error
            return None
        finally:
            self._breakable = False

    def pass_on(self, result: Any) -> None:
        """Without a checkpoint the interruption goes on to the caller, and takes the result with it."""
        if self.signalled and not self._saved:
            raise carrying(self.raised or KeyboardInterrupt(), result)


def carrying(error: BaseException, result: Any) -> BaseException:
    """`error`, by which the caller can reach the work that was done before it."""
    with contextlib.suppress(AttributeError):
        error.result = result  # type: ignore[attr-defined]
        error.add_note("The best so far is this exception's `result` (at a prompt, sys.last_value.result).")
    return error
