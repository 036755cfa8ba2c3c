"""A detector error model as a plain list of independent faults."""

from collections.abc import Iterable, Iterator, Mapping
from functools import cache

import numpy as np
import scipy.sparse
import stim

# What a fault flips, in ascending order: detectors, then observable k as `num_detectors + k`.
Symptom = tuple[int, ...]
Faults = dict[Symptom, float]


def either(p: float, q: float) -> float:
    """Return the probability that exactly one of two independent flips happens."""
    return p + q - 2 * p * q


def combine(parts: Iterable[Iterable[int]]) -> Symptom:
    """Return what the parts flip when they happen together. No part may repeat an index."""
    flipped: set[int] = set()
    for part in parts:
        flipped.symmetric_difference_update(part)
    return tuple(sorted(flipped))


def written_errors(dem: stim.DetectorErrorModel) -> Iterator[tuple[float, list[Symptom]]]:
    """Yield each error that has a non-zero probability, in the parts that its `^` separators suggest."""
    offsets = {"D": 0, "L": dem.num_detectors}

    @cache  # Each edge is a part of many faults.
    def symptom(part: str) -> Symptom:
        return combine([offsets[target[0]] + int(target[1:])] for target in part.split())

    # Reading the text is several times faster than reading Stim's target objects.
    for line in str(dem.flattened().without_tags()).splitlines():
        if line.startswith("error("):
            p, _, targets = line[6:].partition(")")
            if float(p) > 0:
                yield float(p), [*map(symptom, targets.lstrip().split(" ^ "))]


def merged_faults(errors: Iterable[tuple[float, list[Symptom]]]) -> Faults:
    """Merge the errors that flip the same detectors and observables into one fault each."""
    faults: Faults = {}
    for p, parts in errors:
        if symptom := combine(parts):
            faults[symptom] = either(faults.get(symptom, 0.0), p)
    return dict(sorted(faults.items()))


def to_dem(
    errors: Iterable[tuple[float, list[Symptom]]],
    detectors: int,
    observables: int,
    coordinates: Mapping[int, list[float]] | None = None,
) -> stim.DetectorErrorModel:
    """Write errors as a detector error model. This is the inverse of `written_errors`."""

    @cache
    def targets(part: Symptom) -> str:
        return " ".join(f"D{index}" if index < detectors else f"L{index - detectors}" for index in part)

    @cache  # A long experiment has few different rates.
    def opening(p: float) -> str:
        return f"error({float(p)!r}) "

    lines = [opening(p) + " ^ ".join(map(targets, map(tuple, parts))) for p, parts in errors if p > 0]
    for detector, place in sorted((coordinates or {detectors - 1: []}).items()):
        lines.append(f"detector({', '.join(map(repr, place))}) D{detector}".replace("()", ""))
    lines.append(f"logical_observable L{observables - 1}")
    return stim.DetectorErrorModel("\n".join(lines))


def to_matrix(symptoms: Iterable[Symptom], width: int) -> scipy.sparse.csr_matrix:
    """Return a sparse uint8 matrix with one row for each symptom."""
    rows = list(symptoms)
    columns = np.array([index for row in rows for index in row], dtype=np.int64)
    starts = np.cumsum([0, *map(len, rows)])
    return scipy.sparse.csr_matrix((np.ones(len(columns), np.uint8), columns, starts), shape=(len(rows), width))
