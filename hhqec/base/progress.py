"""Messages and progress bars, which go to standard error."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from hhqec.base.errors import first_line


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


class SaidOnce:
    """Says each message only the first time."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            say(message)


@contextmanager
def optional(what: str) -> Iterator[None]:
    """For work that is not worth a run's results: whatever goes wrong in it is only a warning."""
    try:
        yield
    except Exception as error:
        say(f"Warning: could not {what} ({first_line(error)}). The run goes on without that.")


def progress_bar(description: str, unit: str, **options: Any) -> tqdm:
    """A bar that is redrawn rarely where it would fill a log file."""
    seconds = 0.2 if sys.stderr.isatty() else 30
    return tqdm(desc=description, unit=unit, mininterval=seconds, maxinterval=60, dynamic_ncols=True, **options)


@contextmanager
def working(description: str) -> Iterator[None]:
    """For a stage that has no steps to count. If it lasts, it shows its name and a clock."""
    with progress_bar(description, "s", bar_format="{desc} [{elapsed}]", leave=False, delay=2) as bar:
        done = threading.Event()

        def tick() -> None:
            while not done.wait(0.5):
                bar.update()

        (clock := threading.Thread(target=tick, daemon=True)).start()
        try:
            yield
        finally:
            done.set()
            clock.join()
