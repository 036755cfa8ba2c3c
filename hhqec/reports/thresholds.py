"""Crossings and pseudo-thresholds, with bootstrap intervals. Nothing is extrapolated."""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy.interpolate import PchipInterpolator

from hhqec.reports.series import Point, Series

_RESAMPLES, _GRID, _WIDE_GAP = 1000, 400, 1.6
_MOST_OBSERVABLES = 30
NO_THRESHOLD = (
    "Phase flips have no threshold on the heavy-hexagon code: its X stabilizers grow with d, so the crossings of "
    "successive distances fall towards zero."
)


@dataclass(frozen=True)
class Threshold:
    """`p` is None where there is no crossing in range. A bound is None where the interval leaves the range."""

    kind: str
    d_low: float | None
    d_high: float | None
    p: float | None = None
    p_low: float | None = None
    p_high: float | None = None
    rate: float | None = None
    note: str = ""


def thresholds_of(series: Series) -> list[Threshold]:
    """Crossings of consecutive distances, then each distance's pseudo-thresholds."""
    curves = {d: [point for point in points if point.p > 0 and point.rate > 0] for d, points in series.curves.items()}
    distances = [d for d in curves if d is not None]
    guess = _guessing_rate([point for points in curves.values() for point in points])
    found = [_crossing((low, high), curves[high], curves[low], guess) for low, high in pairwise(distances)]
    for d, points in curves.items():
        found.append(_threshold("pseudo_step", (d, d), points, None))
        if all(point.p_cycle is not None for point in series.curves[d]):
            found.append(_threshold("pseudo_cycle", (d, d), points, None))
    return found


def lacks_threshold(series: Series, count: str) -> bool:
    settings = dict(series.settings)
    phase_flips = "phaseflip" in (series.noise, settings.get("channel")) or count.endswith("_z")
    has_long_stabilizers = series.noise in ("circuit", "calibration") and settings.get("schedule") != "dynamic"
    return series.built_in and (phase_flips or (has_long_stabilizers and settings.get("basis") == "X"))


def _guessing_rate(points: list[Point]) -> float:
    """Return the error rate of guessing, at which the curves saturate.

    Unless the rows count their observables, it is the least such rate that fits them.
    """
    known = max((point.observables or 1 for point in points), default=1)
    for observables in range(min(known, _MOST_OBSERVABLES), _MOST_OBSERVABLES):
        guess = 1 - 0.5**observables
        if all(point.shot_rate < guess + 2 * _margin(point, guess) for point in points):
            return guess
    return 1.0


def _margin(point: Point, guess: float) -> float:
    """Return how far a point must lie below the guessing rate to differ from it.

    That is two standard deviations, but no less than 1% and no more than 10%.
    """
    return float(np.clip(2 * np.sqrt(guess * (1 - guess) / point.shots), 0.01 * guess, 0.1 * guess))


def _crossing(distances: tuple[float, float], curve: list[Point], other: list[Point], guess: float) -> Threshold:
    """Estimate where the curves of two distances cross.

    A curve ends at its first saturated point. A rate per round has no meaning at that point, so it ends one before.
    """
    kept, ceilings = [], []
    for points in (curve, other):
        limits = [guess - _margin(point, guess) for point in points]
        end = next((k for k, point in enumerate(points) if point.shot_rate >= limits[k]), len(points))
        per_shot = all(point.rounds == 1 for point in points)
        kept.append(points[: end + per_shot])
        ceilings += limits[end : end + per_shot]
    found = _threshold("crossing", distances, *kept)
    if found.rate and ceilings and found.rate >= min(ceilings):
        return Threshold("crossing", *distances, note=f"the curves meet only where they saturate, near p={found.p:.2g}")
    if found.p is None and sum(map(len, kept)) < len(curve) + len(other):
        return replace(found, note=f"{found.note}; saturated points are left out")
    return found


def _threshold(
    kind: str, distances: tuple[float | None, float | None], curve: list[Point], other: list[Point] | None
) -> Threshold:
    """Estimate where `curve` rises through `other`, or through the break-even line."""
    both = [curve] if other is None else [curve, other]
    if min(map(len, both)) < 2:
        return Threshold(kind, *distances, note="fewer than two points with errors")
    start, stop = max(points[0].p for points in both), min(points[-1].p for points in both)
    if start >= stop:
        return Threshold(kind, *distances, note="the curves share no range of p")
    grid, generator = np.linspace(np.log(start), np.log(stop), _GRID), np.random.default_rng(0)
    rates = _log_rates(curve, grid, generator)
    if other is not None:
        reference = _log_rates(other, grid, generator)
    else:
        line = [point.p_cycle or point.p if kind == "pseudo_cycle" else point.p for point in curve]
        reference = PchipInterpolator(np.log([point.p for point in curve]), np.log(line))(grid)
    roots = _roots(rates - reference, grid)
    if not np.isfinite(roots[0]):
        return Threshold(kind, *distances, note=f"no crossing for p from {start:g} to {stop:g}")
    bounds = np.sort(roots[1:])[[round(0.025 * _RESAMPLES), round(0.975 * _RESAMPLES)]]
    low, high = (
        float(np.exp(x)) if np.isfinite(x) else None for x in (min(bounds[0], roots[0]), max(bounds[1], roots[0]))
    )
    notes = [] if low and high else ["the interval reaches beyond the range of p"]
    if any(a.p <= np.exp(roots[0]) <= b.p and b.p > _WIDE_GAP * a.p for points in both for a, b in pairwise(points)):
        notes.append("interpolated between distant points, an error that the interval leaves out")
    note = "; ".join(notes)
    return Threshold(
        kind, *distances, float(np.exp(roots[0])), low, high, float(np.exp(np.interp(roots[0], grid, rates[0]))), note
    )


def _log_rates(points: list[Point], grid: np.ndarray, generator: np.random.Generator) -> np.ndarray:
    """Row 0 is the measured curve on the grid. The others resample the trials, and then the shots."""
    columns = []
    for point in points:
        means = generator.choice(point.rates, (_RESAMPLES, len(point.rates))).mean(1)
        resampled = generator.binomial(point.shots, means).clip(min=0.5) / point.shots
        columns.append([point.rate, *map(point.scaled, resampled.tolist())])
    return PchipInterpolator(np.log([point.p for point in points]), np.log(columns))(grid).T


def _roots(differences: np.ndarray, grid: np.ndarray) -> np.ndarray:
    """Find where each row turns from negative to positive.

    A row that never does gives an infinity, on the side where it would.

    Noise can give several turns. The one taken has the most negative area before it.
    """
    differences = np.where(np.abs(differences) < 1e-12, 0, differences)
    turns = (differences[:, :-1] < 0) & (differences[:, 1:] >= 0)
    k = np.where(turns, differences.cumsum(1)[:, :-1], np.inf).argmin(1)
    rows = np.arange(len(differences))
    before, after = differences[rows, k], differences[rows, k + 1]
    roots = grid[k] + (grid[1] - grid[0]) * before / np.where(turns.any(1), before - after, 1)
    return np.where(turns.any(1), roots, np.where(differences[:, 0] < 0, np.inf, -np.inf))
