"""What the studies share."""

import csv
import io
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

from hhqec.files import write_text
from hhqec.stats.table import aligned

RESULTS = Path(__file__).parent / "results"
PICTURES = Path(__file__).parents[1] / "docs" / "pictures"


def hhqec(verb: str, *arguments: str) -> None:
    """Run a command as a user would. One that has finished before returns at once."""
    subprocess.run([sys.executable, "-m", f"hhqec.{verb}", *arguments], check=True)


def timed_training(folder: Path, *arguments: str) -> int:
    """Train into `folder`, unless that is done, and give the seconds that the whole command took."""
    if not (timing := folder / "command_seconds.txt").exists():
        start = time.perf_counter()
        hhqec("train", *arguments, f"out={folder}")
        write_text(timing, str(round(time.perf_counter() - start)))
    return int(timing.read_text())


def write_table(path: Path, rows: list[dict[str, Any]]) -> None:
    """Write a CSV file, and print it."""
    table = [list(rows[0]), *([f"{v:.5g}" if isinstance(v, float) else str(v) for v in row.values()] for row in rows)]
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(table)
    write_text(path, text.getvalue())
    print(aligned(table))
