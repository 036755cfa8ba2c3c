"""Logical against physical error rate."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, LogLocator, NullFormatter

from hhqec.files import atomic
from hhqec.reports.series import Point, Reading, Series
from hhqec.reports.thresholds import Threshold

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000", "#999933")
MARKERS = "os^DvP<X>"
_COLUMNS = 3


def threshold_figure(title: str, panels: list[tuple[str, Series, list[Threshold]]], reading: Reading) -> Figure:
    """One panel for each decoder, on shared axes."""
    count, p_key, d_key = reading.count, reading.p_key, reading.d_key
    columns = min(len(panels), 2 if len(panels) == 4 else _COLUMNS)
    rows = -(-len(panels) // columns)
    figure = Figure(figsize=(max(6.5, 4.2 * columns), 3.9 * rows + 1), layout="constrained")
    grid = figure.subplots(rows, columns, sharex=True, sharey=True, squeeze=False).ravel()
    FigureCanvasAgg(figure)  # It measures the legend.
    distances = sorted({d for _, series, _ in panels for d in series.curves}, key=lambda d: d or 0)
    styles: dict[float | None, dict[str, Any]] = {
        d: {"color": COLOURS[k % len(COLOURS)], "marker": MARKERS[k % len(MARKERS)]} for k, d in enumerate(distances)
    }
    legend = {
        f"{d_key} = {d:g}" if d is not None else "measured": Line2D([], [], **style) for d, style in styles.items()
    }
    points = [point for _, series, _ in panels for curve in series.curves.values() for point in curve if point.p > 0]
    for axes, (name, series, thresholds) in zip(grid, panels, strict=False):
        axes.set(xscale="log", yscale="log", xlabel=f"physical error rate {_plain(p_key)}")
        axes.set_title(_plain(textwrap.fill(name, 46)), fontsize=10)
        axes.grid(which="both", color="0.92", linewidth=0.6)
        for d, curve in series.curves.items():
            legend |= _draw_curve(axes, [point for point in curve if point.p > 0], styles[d])
        legend |= _draw_break_even(axes, points) | _draw_crossings(axes, thresholds)
    for axes in grid[len(panels) :]:
        axes.remove()
    for axes in grid[::columns]:
        axes.set_ylabel(f"logical errors per {reading.per}" + ("" if count == "errors" else f" ({_plain(count)})"))
    if points:
        heights = [point.rate or point.band[1] for point in points]
        grid[0].set_ylim(min(heights) / 2, min(1.2, max(heights) * 2))
        ps = [point.p for point in points]
        grid[0].set_xlim(min(ps) / 1.1, max(ps) * 1.1)
        span = max(ps) / min(ps)
        grid[0].xaxis.set_major_locator(
            LogLocator(subs=(1, 1.5, 2, 3, 4, 6, 8) if span < 6 else (1, 2, 5) if span < 60 else (1,))
        )
        grid[0].xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
        grid[0].xaxis.set_minor_formatter(NullFormatter())
    figure.suptitle(_plain(textwrap.fill(title, 30 + 35 * columns)), fontsize=11)
    _add_legend(figure, legend)
    return figure


def _add_legend(figure: Figure, entries: dict[str, Line2D]) -> None:
    """Below the panels, in as many columns as fit."""
    labels = [_plain(label) for label in entries]
    for columns in range(len(entries), 0, -1):
        legend = figure.legend(
            entries.values(), labels, loc="outside lower center", ncols=columns, frameon=False, fontsize=9
        )
        if columns == 1 or legend.get_window_extent().width < 0.96 * figure.bbox.width:
            return
        legend.remove()


def save_figure(figure: Figure, path: Path) -> None:
    kind = path.suffix.lower().lstrip(".")
    with atomic(path) as temporary:
        figure.savefig(temporary, format=kind, dpi=130, metadata={"CreationDate": None} if kind == "pdf" else None)


def _draw_curve(axes: Axes, points: list[Point], style: dict[str, str]) -> dict[str, Line2D]:
    seen, bounds = [point for point in points if point.rate > 0], [point for point in points if point.rate == 0]
    colour = style["color"]
    if seen:
        ps, (low, high) = [point.p for point in seen], np.array([point.band for point in seen]).T
        axes.plot(ps, [point.rate for point in seen], color=colour, marker=style["marker"], markersize=4, linewidth=1.3)
        axes.fill_between(ps, low, high, color=colour, alpha=0.22, linewidth=0)
        axes.vlines(ps, low, high, color=colour, linewidth=1)
    if not bounds:
        return {}
    axes.plot([point.p for point in bounds], [point.band[1] for point in bounds], "v", color=colour, fillstyle="none")
    return {"no errors: upper bound": Line2D([], [], color="0.3", marker="v", linestyle="", fillstyle="none")}


def _draw_break_even(axes: Axes, points: list[Point]) -> dict[str, Line2D]:
    ps = sorted({point.p for point in points})
    cycles = sorted({(point.p, point.p_cycle) for point in points if point.p_cycle})
    lines = {"break-even with p": axes.plot(ps, ps, ":", color="0.35", linewidth=1.1)[0]}
    if cycles:
        lines["break-even with p_cycle"] = axes.plot(*zip(*cycles, strict=True), "--", color="0.35", linewidth=1)[0]
    return lines


def _draw_crossings(axes: Axes, thresholds: list[Threshold]) -> dict[str, Line2D]:
    lines, legend = [], {}
    for found in (found for found in thresholds if found.kind == "crossing"):
        lines.append(f"{found.d_low:g} \u00d7 {found.d_high:g}: " + (f"{found.p:.3g}" if found.p else "none in range"))
        if found.p and found.rate:
            legend["crossing"] = axes.plot(found.p, found.rate, "o", color="black", fillstyle="none", markersize=9)[0]
            axes.hlines(found.rate, found.p_low or found.p, found.p_high or found.p, color="black", linewidth=1)
    if lines:
        box = {"facecolor": "white", "edgecolor": "none", "alpha": 0.85}
        axes.text(
            0.97,
            0.03,
            "\n".join(["crossings", *lines]),
            transform=axes.transAxes,
            ha="right",
            va="bottom",
            fontsize=8.5,
            bbox=box,
        )
    return legend


def _plain(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
