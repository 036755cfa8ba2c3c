"""From rows of counts to curves: which rows are one point, and which points are one series."""

import json
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
import sinter

from hhqec.base.errors import InputError, check_at_least, check_choice
from hhqec.reports.metadata import Metadata, find_key, names_job, number, row_filter, text
from hhqec.reports.settings import Placed, Settings, settings_of
from hhqec.stats.intervals import interval, per_round
from hhqec.stats.paired import Paired
from hhqec.stats.stats_file import SHOTS_KEY, both_key
from hhqec.stats.table import method_of

# Rows that differ only in these are repeated trials.
_TRIAL_KEYS = ("seed", "fold", "weights")
# These follow from the other keys.
_DERIVED_KEYS = ("p_cycle", "observables")


@dataclass(frozen=True)
class Reading:
    """How to read the rows. `hhqec report --help` describes each key."""

    count: str = "errors"
    p_key: str = "p"
    d_key: str = "d"
    per: str = "shot"
    rounds_key: str = "rounds"
    observables: int | None = None
    ignore: list[str] = field(default_factory=list)
    where: list[str] = field(default_factory=list)

    def __post_init__(self) -> None:
        check_choice("per", self.per, ("shot", "round"))
        check_at_least(1, observables=self.observables)


@dataclass(frozen=True)
class Point:
    """One point of a curve.

    `rates` has each trial's errors per shot, and `shots` counts the distinct shots of all trials.

    Where `rounds` is above 1, `rate`, `spread` and `band` are per round.
    """

    p: float
    p_cycle: float | None
    rates: tuple[float, ...]
    shots: int
    rounds: float = 1
    observables: int | None = None
    # The rows behind it, where they count `errors`.
    rows: tuple[sinter.TaskStats, ...] = field(default=(), compare=False)

    def paired_with(self, other: "Point") -> tuple[Paired, int] | None:
        """Return the paired errors of two points and their number of shots, if the rows of the two were counted
        together.
        """
        found = {}
        for row in self.rows:
            twins = [each for each in other.rows if _were_counted_together(row, each)]
            if not twins:
                return None
            found[_shot_names(row)] = row.errors, twins[0].errors, row.custom_counts[both_key(twins[0])], row.shots
        # Trials that share their shots are no independent evidence.
        if not found or len(found) < len(self.rates):
            return None
        *errors, shots = np.sum([*found.values()], axis=0).tolist()
        return Paired(*errors), shots

    def scaled(self, shot_rate: float) -> float:
        return per_round(shot_rate, self.rounds, self.observables or 1)

    @property
    def shot_rate(self) -> float:
        return float(np.mean(self.rates))

    @property
    def rate(self) -> float:
        return self.scaled(self.shot_rate)

    @property
    def spread(self) -> float:
        return float(np.std([*map(self.scaled, self.rates)], ddof=1)) if len(self.rates) > 1 else 0.0

    @property
    def band(self) -> tuple[float, float]:
        """The 95% interval of the shots, widened to the spread of the trials."""
        low, high = map(self.scaled, interval(self.shot_rate * self.shots, self.shots))
        return max(0.0, min(low, self.rate - self.spread)), min(1.0, max(high, self.rate + self.spread))


@dataclass(frozen=True)
class Series:
    """One decoder on one kind of problem, with a curve in order of p for each distance.

    Rows that have no distance go under None.

    `built_in` says that hhqec made the rows, for one of its own problems, so that `noise` means what it does here.
    """

    noise: str
    decoder: str
    problem_settings: Settings
    decoder_settings: Settings
    curves: dict[float | None, list[Point]]
    built_in: bool
    # What a run's own decoder is. That may differ from point to point.
    methods: tuple[str, ...] = ()

    @property
    def label(self) -> str:
        return " / ".join(self.methods) or self.decoder

    @property
    def settings(self) -> Settings:
        return self.problem_settings + self.decoder_settings


def describe(settings: Iterable[tuple[str, str]]) -> str:
    return " ".join(f"{key}={value}" for key, value in settings)


def build_series(rows: list[sinter.TaskStats], reading: Reading) -> tuple[list[Series], list[str]]:
    """Group the rows into series. Also return notes on the rows that are left out and the keys that were chosen."""
    rows, notes = _usable(rows, reading)
    placed = [_placed(row, reading) for row in rows]
    groups: dict[tuple[str, str, Settings], list[tuple[Placed, sinter.TaskStats]]] = defaultdict(list)
    for row, place, settings in zip(rows, placed, settings_of(placed), strict=True):
        noise = dict(settings).get("noise", "")
        groups[noise, row.decoder, tuple(item for item in settings if item[0] != "noise")].append((place, row))

    keys_of: dict[str, dict[str, set[str]]] = defaultdict(lambda: defaultdict(set))
    for noise, decoder, settings in groups:
        keys_of[noise][decoder].update(key for key, _ in settings)
    series = []
    for (noise, decoder, settings), members in sorted(groups.items(), key=lambda group: group[0]):
        # A key that some decoder of this noise does without describes the decoder, not the problem.
        shared = set.intersection(*keys_of[noise].values())
        series.append(
            Series(
                noise,
                decoder,
                problem_settings=tuple(item for item in settings if item[0] in shared),
                decoder_settings=tuple(item for item in settings if item[0] not in shared),
                curves=_curves(members, reading),
                built_in=all(_shot_names(row) and "file" not in row.json_metadata for _, row in members),
                methods=tuple(sorted({method_of(row) for _, row in members} - {decoder})),
            )
        )
    return series, notes + _notes_on_keys(rows, reading)


def _usable(rows: list[sinter.TaskStats], reading: Reading) -> tuple[list[sinter.TaskStats], list[str]]:
    def metadata(row: sinter.TaskStats) -> Metadata:
        return row.json_metadata if isinstance(row.json_metadata, dict) else {}

    keys = sorted({key for row in rows for key in metadata(row)})
    listed = ", ".join(keys) or "(none)"
    keeps = row_filter(reading.where)
    rows = [row for row in rows if keeps(metadata(row) | {"decoder": row.decoder})]
    if not rows:
        raise InputError(f"No row meets where=[{','.join(reading.where)}]. The keys are: decoder, {listed}.")
    needs = {
        f"number as {reading.p_key}": (
            lambda row: find_key(metadata(row), reading.p_key),
            f"Set p_key= to one of: {listed}.",
        ),
        f"count of {reading.count}": (
            lambda row: row.shots > row.discards and has_count(row, reading.count),
            "Use count=errors, or a name in custom_counts.",
        ),
        "number of rounds": (
            lambda row: reading.per == "shot" or (_number_at(metadata(row), reading.rounds_key) or 0) > 0,
            f"Set rounds_key= to one of: {listed}.",
        ),
    }
    notes = [f"No row has the key {key}, which ignore= names." for key in reading.ignore if key not in keys]
    for what, (has, fix) in needs.items():
        kept = list(filter(has, rows))
        if not kept:
            raise InputError(f"No row has a {what}. {fix}")
        if len(kept) < len(rows):
            notes.append(f"{len(rows) - len(kept)} rows have no {what} and are left out.")
        rows = kept
    return rows, notes


def _notes_on_keys(rows: list[sinter.TaskStats], reading: Reading) -> list[str]:
    notes = []
    for wanted in (reading.p_key, reading.d_key):
        found = {find_key(row.json_metadata, wanted) for row in rows}
        notes += [f"Reading the key {key} as {wanted}." for key in sorted(filter(None, found - {wanted}))]
    keys = sorted({key for row in rows for key in row.json_metadata})
    if not any(find_key(row.json_metadata, reading.d_key) for row in rows):
        notes.append(f"No row has a distance, so nothing can cross. Set d_key= to one of: {', '.join(keys)}.")
    notes += [
        f"The key {key} names a job, so rows that differ only in it are summed." for key in keys if names_job(key)
    ]
    if reading.per == "round" and not all(_observables(row.json_metadata, reading) for row in rows):
        notes.append("Rates per round take one observable where a row does not say. observables= gives another number.")
    return notes


def _placed(row: sinter.TaskStats, reading: Reading) -> Placed:
    metadata = row.json_metadata
    p_key, d_key = find_key(metadata, reading.p_key), find_key(metadata, reading.d_key)
    skipped = {p_key, d_key, *_TRIAL_KEYS, *_DERIVED_KEYS, *reading.ignore}
    if row.decoder.startswith(("neural", "network_off")):
        skipped.add("method")  # A trial chooses it for each point.
    if f"{p_key}=" in str(metadata.get("file")):
        skipped.add("file")  # The settings in the name are keys of their own.
    others = {key: value for key, value in metadata.items() if key not in skipped and not names_job(key)}
    p = number(metadata[p_key])
    assert p is not None
    return Placed(row.decoder, number(metadata.get(d_key)), p, others)


def _curves(members: list[tuple[Placed, sinter.TaskStats]], reading: Reading) -> dict[float | None, list[Point]]:
    rows_at: dict[tuple[float | None, float], list[sinter.TaskStats]] = defaultdict(list)
    for placed, row in members:
        rows_at[placed.place].append(row)
    curves: dict[float | None, list[Point]] = {}
    for d, p in sorted(rows_at, key=lambda place: (place[0] or 0, place[1])):
        curves.setdefault(d, []).append(joined_point(p, rows_at[d, p], reading))
    return curves


def joined_point(p: float, rows: list[sinter.TaskStats], reading: Reading) -> Point:
    """Join rows into a point.

    Those of one trial are summed, as in sinter, but shots that they name as the same count once.
    """
    trials: dict[str, dict[object, tuple[int, int]]] = defaultdict(dict)
    for index, row in enumerate(rows):
        source = _shot_names(row) or index
        trial = trials[json.dumps([row.json_metadata.get(key) for key in _TRIAL_KEYS])]
        errors = row.errors if reading.count == "errors" else row.custom_counts[reading.count]
        trial[source] = max(trial.get(source, (0, 0)), (row.shots - row.discards, errors))
    totals = [np.sum(list(trial.values()), axis=0) for _, trial in sorted(trials.items())]
    distinct = {source: shots for trial in trials.values() for source, (shots, _) in sorted(trial.items(), key=str)}
    # The mean of unequal trials is only as sure as their harmonic mean allows.
    effective = min(sum(distinct.values()), round(len(totals) ** 2 / sum(1 / shots for shots, _ in totals)))
    rounds = {_number_at(row.json_metadata, reading.rounds_key) if reading.per == "round" else 1 for row in rows}
    if len(rounds) > 1:
        raise InputError(
            f"Rows at p={text(p)} differ in their rounds, so have no one rate per round. Ignore fewer keys."
        )
    return Point(
        p,
        p_cycle=number(rows[0].json_metadata.get("p_cycle")),
        rates=tuple(min(1.0, errors / shots) for shots, errors in totals),
        shots=effective,
        rounds=rounds.pop() or 1,
        observables=_observables(rows[0].json_metadata, reading) if reading.count == "errors" else None,
        rows=tuple(rows) if reading.count == "errors" else (),
    )


def _observables(metadata: Metadata, reading: Reading) -> int | None:
    return reading.observables or max(0, int(_number_at(metadata, "observables") or 0)) or None


def _number_at(metadata: Metadata, wanted: str) -> float | None:
    return number(metadata.get(find_key(metadata, wanted) or ""))


def _shot_names(row: sinter.TaskStats) -> tuple[str, ...]:
    return tuple(sorted(key for key in row.custom_counts if key.startswith(SHOTS_KEY)))


def _were_counted_together(row: sinter.TaskStats, other: sinter.TaskStats) -> bool:
    same_shots = (row.shots, _shot_names(row)) == (other.shots, _shot_names(other))
    return same_shots and both_key(other) in row.custom_counts


def has_count(row: sinter.TaskStats, count: str) -> bool:
    """Return whether a row has this count. sinter drops counts of zero when it adds rows, so a row with no errors may
    lack its parts.
    """
    return count == "errors" or count in row.custom_counts or (row.errors == 0 and count.startswith("logical_"))
