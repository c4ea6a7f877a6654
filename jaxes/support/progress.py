"""Progress bars, and the pacing of compiled chunks between their updates."""

import contextlib
import sys
import time
from collections.abc import Iterator
from typing import Any

import numpy as np
from tqdm import tqdm

from jaxes.support import checks

_CHUNK_SECONDS = 0.25
_MOST_ROUNDS = 4096


def wanted(progress: Any) -> bool:
    """The drivers' `progress` argument; None means on a terminal."""
    if progress is None:
        return sys.stderr is not None and sys.stderr.isatty()
    return checks.flag("progress", progress)


def bar(shown: bool, name: str, total: int) -> Any:
    """A bar over `total` evaluations, of which a run that ends early skips its share."""
    layout = "{desc}: {percentage:3.0f}%|{bar}| {elapsed}<{remaining}{postfix}"
    return tqdm(desc=name, total=total, disable=not shown, leave=False, miniters=0, bar_format=layout)


class ChunkSizer:
    """Sizes chunks so that Ctrl-C and the bar stay responsive. Results do not depend on the sizes."""

    def __init__(self, brief: bool = False) -> None:
        """Work that is known to be `brief` needs no cautious start."""
        self._rounds = _MOST_ROUNDS if brief else 1

    @contextlib.contextmanager
    def chunk(self) -> Iterator[np.int32]:
        start = time.perf_counter()
        yield np.int32(self._rounds)
        elapsed = max(time.perf_counter() - start, 1e-6)
        # A chunk may have ended early, so its speed is trusted only so far.
        self._rounds = int(np.clip(self._rounds * min(_CHUNK_SECONDS / elapsed, 8), 1, _MOST_ROUNDS))
