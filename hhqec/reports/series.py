"""From rows of counts to curves: which rows are one point, and which points are one series."""

import json
import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np
import sinter

from hhqec.errors import InputError
from hhqec.stats.intervals import interval
from hhqec.stats.stats_file import SHOTS_KEY

# Rows that differ only in these are repeated trials.
_TRIAL_KEYS = ("seed", "fold", "weights")
# These follow from the other keys.
_DERIVED_KEYS = ("p_cycle", "file")
Settings = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Point:
    """`rates` has one error rate for each trial. `shots` counts distinct shots, however many trials shared them."""

    p: float
    p_cycle: float | None
    rates: tuple[float, ...]
    shots: int

    @property
    def rate(self) -> float:
        return float(np.mean(self.rates))

    @property
    def spread(self) -> float:
        return float(np.std(self.rates, ddof=1)) if len(self.rates) > 1 else 0.0

    @property
    def band(self) -> tuple[float, float]:
        """The 95% interval of the shots, widened to the spread of the trials."""
        low, high = interval(self.rate * self.shots, self.shots)
        return max(0.0, min(low, self.rate - self.spread)), min(1.0, max(high, self.rate + self.spread))


@dataclass(frozen=True)
class Series:
    """One decoder on one kind of problem: a curve for each distance, in order of p. No distance is None."""

    noise: str
    decoder: str
    problem_settings: Settings
    decoder_settings: Settings
    curves: dict[float | None, list[Point]]

    @property
    def settings(self) -> str:
        return describe(self.problem_settings + self.decoder_settings)


def describe(settings: Iterable[tuple[str, str]]) -> str:
    return " ".join(f"{key}={value}" for key, value in settings)


def build_series(rows: list[sinter.TaskStats], *, count: str, p_key: str, d_key: str) -> tuple[list[Series], list[str]]:
    """The series, and a note on each kind of row that is left out."""
    placed = [row for row in rows if isinstance(row.json_metadata, dict) and _is_number(row.json_metadata.get(p_key))]
    if not placed:
        keys = sorted({key for row in rows if isinstance(row.json_metadata, dict) for key in row.json_metadata})
        raise InputError(
            f"No row has a number as {p_key} in its metadata. Set p_key= to one of: {', '.join(keys) or '(none)'}."
        )
    counted = [row for row in placed if row.shots > row.discards and (count == "errors" or _has_count(row, count))]
    if not counted:
        raise InputError(f"No row has shots with the count {count}. Use count=errors, or a name in custom_counts.")
    notes = [f"{len(rows) - len(placed)} rows have no {p_key} and are left out."] * (len(rows) > len(placed))
    notes += [f"{len(placed) - len(counted)} rows have no count of {count} and are left out."] * (
        len(placed) > len(counted)
    )

    groups: dict[tuple[str, str, Settings], dict[Any, dict[float, list[sinter.TaskStats]]]] = {}
    for row, settings in zip(counted, _settings(counted, p_key, d_key), strict=True):
        metadata = row.json_metadata
        d = metadata[d_key] if _is_number(metadata.get(d_key)) else None
        curves = groups.setdefault((_text(metadata.get("noise", "")), row.decoder, settings), {})
        curves.setdefault(d, {}).setdefault(metadata[p_key], []).append(row)
    # A key that some decoder of this noise does without describes the decoder, not the problem.
    shared: dict[str, set[str]] = {}
    for noise in {noise for noise, _, _ in groups}:
        keys_of: dict[str, set[str]] = defaultdict(set)
        for other, decoder, settings in groups:
            keys_of[decoder].update(key for key, _ in settings if other == noise)
        shared[noise] = set.intersection(
            *(keys for (n, decoder, _) in groups if n == noise for keys in [keys_of[decoder]])
        )
    return [
        Series(
            noise,
            decoder,
            tuple(item for item in settings if item[0] in shared[noise]),
            tuple(item for item in settings if item[0] not in shared[noise]),
            {
                d: [_point(p, curves[d][p], count) for p in sorted(curves[d])]
                for d in sorted(curves, key=lambda d: d or 0)
            },
        )
        for (noise, decoder, settings), curves in sorted(groups.items())
    ], notes


def _point(p: float, rows: list[sinter.TaskStats], count: str) -> Point:
    """Rows of one trial are summed, as in sinter, except that shots which they name as the same count once."""
    trials: dict[str, dict[Any, tuple[int, int]]] = defaultdict(dict)
    for index, row in enumerate(rows):
        source = tuple(sorted(key for key in row.custom_counts if key.startswith(SHOTS_KEY))) or index
        trial = trials[json.dumps([row.json_metadata.get(key) for key in _TRIAL_KEYS])]
        errors = row.errors if count == "errors" else row.custom_counts[count]
        trial[source] = max(trial.get(source, (0, 0)), (row.shots - row.discards, errors))
    totals = [np.sum(list(trial.values()), axis=0) for _, trial in sorted(trials.items())]
    distinct = {source: shots for trial in trials.values() for source, (shots, _) in sorted(trial.items(), key=str)}
    # The mean of unequal trials is only as sure as their harmonic mean allows.
    effective = min(sum(distinct.values()), round(len(totals) ** 2 / sum(1 / shots for shots, _ in totals)))
    p_cycle = rows[0].json_metadata.get("p_cycle")
    return Point(p, p_cycle if _is_number(p_cycle) else None, tuple(min(1.0, e / n) for n, e in totals), effective)


def _has_count(row: sinter.TaskStats, count: str) -> bool:
    """sinter drops counts of zero when it adds rows, so a row with no errors has none of the parts either."""
    return count in row.custom_counts or (row.errors == 0 and count.startswith("logical_"))


def _settings(rows: list[sinter.TaskStats], p_key: str, d_key: str) -> list[Settings]:
    """Each row's other keys. A number that keeps in proportion to d or p is written so, as in r=3*d."""
    skipped = (p_key, "noise", *_TRIAL_KEYS, *_DERIVED_KEYS)
    others = [
        {k: v for k, v in row.json_metadata.items() if k not in skipped and not (k == d_key and _is_number(v))}
        for row in rows
    ]
    # For each way to read a value, the places (d, p) at which some row of this kind can be read that way.
    places: dict[tuple[str, str, str], set[tuple[Any, Any]]] = defaultdict(set)
    readings = []
    for row, settings in zip(rows, others, strict=True):
        metadata = row.json_metadata
        kind = json.dumps(
            [
                row.decoder,
                metadata.get("noise"),
                sorted((k, _text(v)) for k, v in settings.items() if not _is_number(v)),
            ]
        )
        ways = {key: [_text(value)] for key, value in settings.items()}
        for key, value in settings.items():
            for axis in (d_key, p_key):
                if _is_number(value) and value and _is_number(metadata.get(axis)) and metadata[axis]:
                    ratio = f"{value / metadata[axis]:.6g}"
                    ways[key].append(axis if ratio == "1" else f"{ratio}*{axis}")
            for way in ways[key]:
                places[kind, key, way].add((_text(metadata.get(d_key)), metadata[p_key]))
        readings.append((kind, ways))
    chosen = [
        {key: max(options, key=lambda way: len(places[kind, key, way])) for key, options in ways.items()}
        for kind, ways in readings
    ]
    for row, settings in zip(rows, chosen, strict=True):
        # A file's name stands for whatever its settings do not say.
        name = row.json_metadata.get("file")
        if isinstance(name, str) and f"{p_key}=" not in name:
            settings["file"] = name
    return [tuple(sorted(settings.items())) for settings in chosen]


def _is_number(value: object) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool) and math.isfinite(value)


def _text(value: object) -> str:
    if isinstance(value, float) and value.is_integer():
        value = int(value)
    return value if isinstance(value, str) else json.dumps(value, sort_keys=True)
