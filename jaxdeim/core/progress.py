"""Telling the user what a slow call is doing: bars on a terminal, and lines anywhere."""

import contextlib
import contextvars
import sys
import threading
import time
from collections.abc import Iterable, Iterator

from tqdm import tqdm

_FIRST_PAUSE = 5.0  # seconds before the first line; each later pause is twice as long
_LONGEST_PAUSE = 30.0

# While a job is narrated, this holds its present phase and the step within it.
_doing: contextvars.ContextVar[list[str]] = contextvars.ContextVar("doing")


def progress(items: Iterable[object] | None, label: str, total: int | None = None) -> tqdm:
    """Wrap `items` in a bar on standard error, if that is a terminal and the step proves slow."""
    _doing.get([])[1:] = [label]
    return tqdm(items, desc=label, total=total, disable=None, delay=1.0, leave=False)


def announce(phase: str) -> None:
    """Name the phase that a narrated job now enters."""
    _doing.get([])[:] = [phase]


@contextlib.contextmanager
def narrated(job: str) -> Iterator[None]:
    """Write a line to standard error now and then. A thread does it, as compiling blocks."""
    doing, finished, start = ["checking the input"], threading.Event(), time.monotonic()

    def narrate() -> None:
        pause = _FIRST_PAUSE
        while not finished.wait(pause):
            tqdm.write(f"{job}, {time.monotonic() - start:.0f} s: {'; '.join(doing)}", sys.stderr)
            pause = min(2 * pause, _LONGEST_PAUSE)

    token, thread = _doing.set(doing), threading.Thread(target=narrate, daemon=True)
    thread.start()
    try:
        yield
    finally:
        finished.set()
        thread.join()
        _doing.reset(token)
