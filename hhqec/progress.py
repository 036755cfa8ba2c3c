"""Messages and progress bars, which go to standard error."""

import sys
from typing import Any

from tqdm import tqdm


def say(message: str) -> None:
    tqdm.write(message, file=sys.stderr)


def progress_bar(description: str, unit: str, **options: Any) -> tqdm:
    """A bar that is redrawn rarely where it would fill a log file."""
    seconds = 0.2 if sys.stderr.isatty() else 30
    return tqdm(desc=description, unit=unit, mininterval=seconds, maxinterval=60, dynamic_ncols=True, **options)
