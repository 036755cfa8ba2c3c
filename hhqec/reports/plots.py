"""Logical against physical error rate."""

import textwrap
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import FixedLocator, FuncFormatter, LogLocator, NullFormatter

from hhqec.base.files import atomic
from hhqec.reports.series import Point, Reading, Series
from hhqec.reports.thresholds import Threshold

# Okabe and Ito's colours, which stay apart under colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#D55E00", "#56B4E9", "#000000", "#999933")
MARKERS = "os^DvP<X>"
_COLUMNS = 3


def panel_grid(count: int, title: str, shared_ylabel: str | None) -> tuple[Figure, list[Axes]]:
    """Return a figure with so many panels. With `shared_ylabel`, they share logarithmic axes."""
    columns, shared = min(count, 2 if count == 4 else _COLUMNS), shared_ylabel is not None
    rows = -(-count // columns)
    figure = Figure(figsize=(max(6.5, 4.2 * columns), 3.9 * rows + 1), layout="constrained")
    FigureCanvasAgg(figure)  # It measures the legend.
    figure.suptitle(plain(textwrap.fill(title, 30 + 35 * columns)), fontsize=11)
    grid: list[Axes] = []
    for k in range(count):
        first = grid[0] if shared and grid else None
        grid.append(axes := figure.add_subplot(rows, columns, k + 1, sharex=first, sharey=first))
        if shared_ylabel is not None:
            axes.set(xscale="log", yscale="log", ylabel="" if k % columns else plain(textwrap.fill(shared_ylabel, 45)))
            axes.tick_params(which="both", labelleft=k % columns == 0)
        axes.grid(which="both", color="0.92", linewidth=0.6)
    return figure, grid


def set_p_axis(axes: Axes, ps: list[float]) -> None:
    span = max(ps) / min(ps)
    axes.set_xlim(min(ps) / 1.1 / span**0.02, max(ps) * 1.1 * span**0.02)
    subs = (1, 1.5, 2, 3, 4, 6, 8) if span < 6 else (1, 2, 5) if span < 60 else (1,)
    axes.xaxis.set_major_locator(FixedLocator(sorted(set(ps))) if span < 1.5 else LogLocator(subs=subs))
    axes.xaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:g}"))
    axes.xaxis.set_minor_formatter(NullFormatter())


def threshold_figure(title: str, panels: list[tuple[str, Series, list[Threshold]]], reading: Reading) -> Figure | None:
    """Draw the error rate against p, in one panel for each decoder, on shared axes.

    Return None if no point can be shown on a logarithmic axis.
    """
    count, p_key, d_key = reading.count, reading.p_key, reading.d_key
    panels = [panel for panel in panels if any(point.p > 0 for curve in panel[1].curves.values() for point in curve)]
    if not panels:
        return None
    ylabel = f"logical errors per {reading.per}" + ("" if count == "errors" else f" ({count})")
    figure, grid = panel_grid(len(panels), title, ylabel)
    distances = sorted(
        {d for _, series, _ in panels for d, curve in series.curves.items() if curve[-1].p > 0}, key=lambda d: d or 0
    )
    styles: dict[float | None, dict[str, Any]] = {
        d: {"color": COLOURS[k % len(COLOURS)], "marker": MARKERS[k % len(MARKERS)]} for k, d in enumerate(distances)
    }
    legend = {
        f"{d_key} = {d:g}" if d is not None else "measured": Line2D([], [], **style) for d, style in styles.items()
    }
    points = [point for _, series, _ in panels for curve in series.curves.values() for point in curve if point.p > 0]
    heights = [point.rate or point.band[1] for point in points]
    grid[0].set_ylim(min(heights) / 2, min(1.2, max(heights) * 2))
    set_p_axis(grid[0], [point.p for point in points])
    for axes, (name, series, thresholds) in zip(grid, panels, strict=True):
        axes.set_xlabel(f"physical error rate {plain(p_key)}")
        axes.set_title(plain(textwrap.fill(name, 46)), fontsize=10)
        for d in filter(styles.__contains__, series.curves):
            legend |= _draw_curve(axes, [point for point in series.curves[d] if point.p > 0], styles[d])
        legend |= _draw_break_even(axes, points) | _draw_crossings(axes, thresholds, d_key)
    add_legend(figure, legend)
    return figure


def add_legend(figure: Figure, entries: dict[str, Line2D]) -> None:
    """Add a legend below the panels, in as many columns as fit."""
    labels = [plain(label) for label in entries]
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
    """Draw the lines on which the code does as well as a bare qubit, if they pass through the axes."""
    curves = {
        ("break-even with p", ":"): sorted({(point.p, point.p) for point in points}),
        ("break-even with p_cycle", "--"): sorted({(point.p, point.p_cycle) for point in points if point.p_cycle}),
    }
    (low, high), lines = axes.get_ylim(), {}
    for (name, dashes), curve in curves.items():
        if len(curve) > 1 and curve[0][1] < high and curve[-1][1] > low:
            lines[name] = axes.plot(*zip(*curve, strict=True), dashes, color="0.35", linewidth=1.1)[0]
    return lines


def _draw_crossings(axes: Axes, thresholds: list[Threshold], d_key: str) -> dict[str, Line2D]:
    lines, legend = [], {}
    for found in (found for found in thresholds if found.kind == "crossing"):
        lines.append(
            f"{plain(d_key)} = {found.d_low:g} and {found.d_high:g}: "
            + (f"{found.p:.3g}" if found.p else "none in range")
        )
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


def plain(text: str) -> str:
    """Keep Matplotlib from reading a user's text as mathematics."""
    return text.replace("$", r"\$")
