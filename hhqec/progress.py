"""Messages and progress bars, which go to standard error."""

import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from tqdm import tqdm

from hhqec.errors import first_line


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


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
