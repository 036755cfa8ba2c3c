"""Which of a row's other keys are settings that make it another series, and which merely follow from d or p."""

import re
from collections import defaultdict
from dataclasses import dataclass, field

from hhqec.reports.metadata import Metadata, number, text

Settings = tuple[tuple[str, str], ...]
_LEAST_NAMED_PLACES = 4


@dataclass
class Placed:
    """A row's place on the axes, and its other keys.

    `written` says how each of those appears in its series' settings.
    """

    decoder: str
    d: float | None
    p: float
    others: Metadata
    written: dict[str, str] = field(default_factory=dict)

    @property
    def place(self) -> tuple[float | None, float]:
        return self.d, self.p


def settings_of(rows: list[Placed]) -> list[Settings]:
    """Return the settings that tell each row's series.

    A key that follows from d or p is written alike in all its rows: as r=3*d, code=surface_{d} or q=f(d).
    """
    _choose_readings(rows)
    _mark_followers(rows)
    return [tuple(sorted(row.written.items())) for row in rows]


def _choose_readings(rows: list[Placed]) -> None:
    """Choose, among the ways to write each setting, the one that holds for the most rows."""
    readings = [{key: _readings(value, row) for key, value in row.others.items()} for row in rows]
    places: dict[tuple[str, str], set[tuple[float | None, float]]] = defaultdict(set)
    for row, ways_of in zip(rows, readings, strict=True):
        for key, ways in ways_of.items():
            for way in ways:
                places[key, way].add(row.place)
    for row, ways_of in zip(rows, readings, strict=True):
        row.written = {key: max(ways, key=lambda way: len(places[key, way])) for key, ways in ways_of.items()}


def _readings(value: object, row: Placed) -> list[str]:
    """Return the ways to write a value in terms of d and p. The value itself comes first."""
    ways, axes = [text(value)], {name: x for name, x in (("d", row.d), ("p", row.p)) if x}
    if size := number(value):
        ratios = {name: f"{size / x:.6g}" for name, x in axes.items()}
        return ways + [name if ratio == "1" else f"{ratio}*{name}" for name, ratio in ratios.items()]

    def with_names(names: dict[float | None, str]) -> str:
        return re.sub(r"\d+(\.\d+)?(e-?\d+)?", lambda found: names.get(number(found[0]), found[0]), ways[0])

    holes: dict[float | None, str] = {x: f"{{{name}}}" for name, x in axes.items()}
    return ways + [with_names({x: hole}) for x, hole in holes.items()] + [with_names(holes)]


def _mark_followers(rows: list[Placed]) -> None:
    """Mark the keys that follow from d or p.

    One may do so only once the true settings are fixed, so look again within each value of the others.
    """
    splits: list[dict[str | None, list[Placed]]] = []
    for key in sorted({key for row in rows for key in row.written}):
        holders = [row for row in rows if key in row.written]
        if len({row.written[key] for row in holders}) > 1 and (law := _law(key, holders)):
            for row in holders:
                row.written[key] = law
        splits.append(defaultdict(list))
        for row in rows:
            splits[-1][row.written.get(key)].append(row)
    splits.append(defaultdict(list))
    for row in rows:
        splits[-1][row.decoder].append(row)
    if real := [parts for parts in splits if len(parts) > 1]:
        for part in min(real, key=len).values():
            _mark_followers(part)


def _law(key: str, rows: list[Placed]) -> str | None:
    """Return "f(d)", "f(p)" or "f(d,p)" if the key's values and those places correspond one to one, and else None."""
    values = [text(row.others[key]) for row in rows]

    def one_to_one(places: list[object]) -> bool:
        return len(set(places)) == len(set(values)) == len(set(zip(places, values, strict=True)))

    numeric = all(_is_numeric(row.others[key]) for row in rows)
    # Another error rate is a choice, even where it was changed together with d.
    if numeric and not re.match("p($|[_0-9])", key) and one_to_one([row.d for row in rows]):
        return "f(d)"
    if numeric and one_to_one([row.p for row in rows]):
        return "f(p)"
    if len(set(values)) >= _LEAST_NAMED_PLACES and one_to_one([row.place for row in rows]):
        return "f(d,p)"
    return None


def _is_numeric(value: object) -> bool:
    return all(map(_is_numeric, value)) if isinstance(value, list) else number(value) is not None
