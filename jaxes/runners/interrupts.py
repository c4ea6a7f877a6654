"""Ctrl-C and SIGTERM as a request to stop, which a run heeds where its state is whole."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from typing import Any


class Interrupts:
    """Within `with`, and if `wanted`, the signals set `requested`. A second one is not held back."""

    def __init__(self, wanted: bool) -> None:
        self.requested = False
        self.wanted, self._breakable = wanted, False
        self._handlers: dict[int, Any] = {}

    def __enter__(self) -> "Interrupts":
        if self.wanted and threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (signal.SIG_IGN, None):
                    self._handlers[number] = signal.signal(number, self._handle)
        return self

    def __exit__(self, *_: Any) -> None:
        for number, handler in self._handlers.items():
            signal.signal(number, handler)

    def _handle(self, *_: Any) -> None:
        again, self.requested = self.requested, True
        if again or self._breakable:
            raise KeyboardInterrupt

    @contextlib.contextmanager
    def breakable(self) -> Iterator[None]:
        """Around work that can be given up at any point, such as waiting for an evaluation."""
        try:
            self._breakable = True
            yield
        except KeyboardInterrupt:
            if not self.wanted:
                raise
            self.requested = True
        finally:
            self._breakable = False
