"""Counting errors so that an interruption loses only the last few seconds of work."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

from hhqec.stats.counting import Tally

_SECONDS_BETWEEN_SAVES = 5


class Counts(NamedTuple):
    """Each decoder's counts, after so many blocks of a stream of shots."""

    blocks: int
    tallies: list[Tally]

    @staticmethod
    def from_json(stored: dict[str, Any] | None, decoders: int) -> "Counts":
        if stored is None:
            return Counts(0, [Tally() for _ in range(decoders)])
        return Counts(stored["blocks"], [*map(Tally.from_json, stored["tallies"])])

    def as_json(self) -> dict[str, Any]:
        return {"blocks": self.blocks, "tallies": [*map(vars, self.tallies)]}


@contextmanager
def saving(counts: Counts, save: Callable[[Counts], object]) -> Iterator[Callable[[list[Tally]], Counts]]:
    """Yield a function that adds one block's tallies. The counts are saved now and then, and however the work ends."""
    saved_at = time.monotonic()

    def add(tallies: list[Tally]) -> Counts:
        nonlocal counts, saved_at
        # One assignment moves both, so an interruption cannot part the counts from the place in the stream.
        counts = Counts(counts.blocks + 1, [old + new for old, new in zip(counts.tallies, tallies, strict=True)])
        if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
            save(counts)
            saved_at = time.monotonic()
        return counts

    try:
        yield add
    finally:
        if counts.blocks:
            save(counts)
