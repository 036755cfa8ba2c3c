"""The decoders of one problem together, as ratios to its best baseline."""

import textwrap
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from hhqec.reports.plots import COLOURS, MARKERS, add_legend, panel_grid, plain, set_p_axis
from hhqec.reports.series import Point, Reading, Series

Place = tuple[float | None, float]
# Decoders are set this far apart along p, as a share of its range, so that their intervals do not hide each other.
_DODGE = 0.008


class Ratio(NamedTuple):
    p: float
    value: float
    low: float
    high: float


def best_baseline(decoders: dict[str, Series]) -> str:
    """Return the baseline with the fewest errors, among those that have the most points, over the points that they
    share.
    """
    points = {name: _points(series) for name, series in decoders.items()}
    baselines = [name for name, series in decoders.items() if not series.decoder.startswith("neural")] or list(decoders)
    most = max(len(points[name]) for name in baselines)
    fullest = [name for name in baselines if len(points[name]) == most]
    shared = set.intersection(*(set(points[name]) for name in fullest))
    return min(fullest, key=lambda name: sum(np.log(points[name][place].rate) for place in shared))


def ratios(series: Series, baseline: Series) -> dict[float | None, list[Ratio]]:
    found: dict[float | None, list[Ratio]] = {}
    others = _points(baseline)
    for place, point in _points(series).items():
        if other := others.get(place):
            found.setdefault(place[0], []).append(_paired_ratio(point, other) or _independent_ratio(point, other))
    return found


def _paired_ratio(point: Point, other: Point) -> Ratio | None:
    """Return the ratio on the shots that both decoders have decoded, if any.

    Its 95% interval is widened to the spread of the trials.
    """
    if (found := point.paired_with(other)) is None or not (found[0].first and found[0].second):
        return None
    paired, shots = found
    ratio = point.scaled(paired.first / shots) / other.scaled(paired.second / shots)
    # Rates per round stretch a ratio of rates per shot, and its interval with it.
    stretch = np.log(point.scaled(paired.first / shots) / point.scaled(0.999 * paired.first / shots)) / -np.log(0.999)
    below, above = np.maximum(
        stretch * np.abs(np.log(paired.interval) - np.log(paired.ratio)), point.spread / point.rate
    )
    return Ratio(point.p, ratio, ratio * np.exp(-below), ratio * np.exp(above))


def _independent_ratio(point: Point, other: Point) -> Ratio:
    ratio = point.rate / other.rate
    (below, above), (other_below, other_above) = (_log_reach(each) for each in (point, other))
    low, high = ratio * np.exp([-np.hypot(below, other_above), np.hypot(above, other_below)])
    return Ratio(point.p, ratio, low, high)


def comparison_figure(title: str, decoders: dict[str, Series], reading: Reading) -> Figure | None:
    """Draw the decoders' error ratios, in one panel for each distance.

    Return None if no two decoders have errors at the same point.
    """
    best = best_baseline(decoders)
    curves = {
        name: found for name, series in decoders.items() if name != best and (found := ratios(series, decoders[best]))
    }
    if not curves:
        return None
    distances = sorted({d for found in curves.values() for d in found}, key=lambda d: d or 0)
    figure, grid = panel_grid(len(distances), f"{title}: each decoder against {best}", f"errors over those of {best}")
    shown = [ratio for found in curves.values() for points in found.values() for ratio in points]
    ps = [ratio.p for ratio in shown]
    legend = {best: Line2D([], [], color="0.35", linewidth=1)}
    for axes, d in zip(grid, distances, strict=True):
        axes.set(
            title="" if d is None else plain(f"{reading.d_key} = {d:g}"),
            xlabel=plain(f"physical error rate {reading.p_key}"),
        )
        axes.axhline(1, color="0.35", linewidth=1)
        for k, (name, found) in enumerate(curves.items()):
            if d in found:
                p, value, low, high = np.array(found[d]).T
                shift = (max(ps) / min(ps) + 1) ** (_DODGE * (k - (len(curves) - 1) / 2))
                style = {"color": COLOURS[k % len(COLOURS)], "marker": MARKERS[k % len(MARKERS)], "markersize": 4}
                bars = axes.errorbar(p * shift, value, (value - low, high - value), linewidth=1.1, **style)  # type: ignore[arg-type]
                legend[textwrap.shorten(name, 70)] = bars.lines[0]
    set_p_axis(grid[0], ps)
    _set_ratio_axis(grid[0], shown)
    add_legend(figure, legend)
    return figure


def _set_ratio_axis(axes: Axes, shown: list[Ratio]) -> None:
    """Limit the axis of ratios, so that a point with few errors does not squeeze the others together."""
    least, most = min(1, *(ratio.value for ratio in shown)), max(1, *(ratio.value for ratio in shown))
    margin = max(1.02, np.median([ratio.high / ratio.value for ratio in shown]) ** 1.5, (most / least) ** 0.08)
    axes.set_ylim(least / margin, most * margin)
    if most / least * margin**2 < 3:
        axes.set_yscale("linear")
    else:
        axes.yaxis.set_major_locator(LogLocator(subs=(1, 2, 5) if most / least > 10 else (1, 1.5, 2, 3, 5, 7)))
        axes.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        axes.yaxis.set_minor_formatter(NullFormatter())


def _points(series: Series) -> dict[Place, Point]:
    return {(d, point.p): point for d, curve in series.curves.items() for point in curve if point.p > 0 and point.rate}


def _log_reach(point: Point) -> tuple[float, float]:
    low, high = point.band
    return np.log(point.rate / max(low, point.rate / 1000)), np.log(high / point.rate)
