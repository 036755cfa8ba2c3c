"""hhqec status."""

from collections import Counter
from dataclasses import dataclass
from pathlib import Path

from hhqec.base.text_table import aligned
from hhqec.cluster.status import STATES, sweep_status
from hhqec.commands.application import Application
from hhqec.runs.settings import SWEEP_FOLDER, Invocation


@dataclass(frozen=True)
class StatusSettings:
    out: str = SWEEP_FOLDER


def main(words: list[str]) -> None:
    Application("status", StatusSettings, words).run(_show)


def _show(settings: StatusSettings, _: Invocation) -> None:
    found = sorted(sweep_status(Path(settings.out)), key=lambda status: STATES.index(status.state))
    counts = Counter(status.state for status in found)
    print(aligned([["run", "state", "detail"], *map(list, found)]))
    print("\n" + ", ".join(f"{counts[state]} {state}" for state in STATES))
    if counts["failed"]:
        print("Give the sweep's command again to continue the failed runs.")
