"""Messages and progress bars, which go to standard error."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from hhqec.base.errors import first_line


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


class SaidOnce:
    """Prints each message only the first time that it is given."""

    def __init__(self) -> None:
        self._said: set[str] = set()

    def __call__(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            say(message)


@contextmanager
def optional(what: str) -> Iterator[None]:
    """Turn any failure of the work within into a warning. This is for work that is not worth a run's results."""
    try:
        yield
    except Exception as error:
        say(f"Warning: could not {what} ({first_line(error)}). The run goes on without that.")


def progress_bar(description: str, unit: str, **options: Any) -> tqdm:
    """Return a progress bar. It is redrawn rarely where the output is a log file."""
    seconds = 0.2 if sys.stderr.isatty() else 30
    return tqdm(desc=description, unit=unit, mininterval=seconds, maxinterval=60, dynamic_ncols=True, **options)


def counted(description: str, blocks: Iterable[Any], *, shown: bool = True) -> tqdm:
    """Go through blocks of shots, with a bar that appears only if that takes a while."""
    return progress_bar(description, " blocks", iterable=blocks, leave=False, delay=2, disable=not shown)


@contextmanager
def working(description: str) -> Iterator[None]:
    """Show a name and a clock while a stage lasts that has no steps to count."""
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
