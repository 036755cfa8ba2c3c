"""Messages and progress bars, which go to standard error."""

import sys
import threading
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from hhqec.base.errors import first_line

_SECONDS_BETWEEN_LINES = 30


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
    """Return a progress bar. Where the output is a log file, it writes a whole line every half minute."""
    if sys.stderr.isatty():
        return tqdm(desc=description, unit=unit, mininterval=0.2, miniters=1, dynamic_ncols=True, **options)
    options |= {"file": _Log(), "delay": _SECONDS_BETWEEN_LINES * bool(options.get("delay")), "position": 0}
    return tqdm(desc=description, unit=unit, mininterval=_SECONDS_BETWEEN_LINES, miniters=1, ncols=0, **options)


class _Log:
    """Turns each redrawing of a bar into a line of its own, which a log shows at once."""

    def write(self, text: str) -> None:
        if line := text.strip():
            print(line, file=sys.stderr, flush=True)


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
