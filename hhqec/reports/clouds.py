"""Each qubit's points in the IQ plane, with the clouds that were fitted to them."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Circle

from hhqec.reports.plots import COLOURS
from hhqec.shots.points import Points

_MOST_QUBITS, _COLUMNS, _PREPARED_POINTS, _OWN_POINTS, _RADIUS = 60, 6, 1500, 20_000, 2


def clouds_figure(points: Points) -> Figure:
    count = min(len(points.qubits), _MOST_QUBITS)
    rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
    figure = Figure(figsize=(max(6, 1.9 * columns), 1.9 * rows + 0.8), layout="constrained")
    for row in range(count):
        axes, (centres, width, shares) = figure.add_subplot(rows, columns, row + 1), (x[row] for x in points.clouds)
        groups = [(points.first[row][:_OWN_POINTS], "0.7")]
        groups += zip(points.prepared[:, :_PREPARED_POINTS, row], COLOURS, strict=False)
        for own, colour in groups:
            axes.plot(own.real, own.imag, ".", color=colour, markersize=1, markeredgewidth=0)
        for state in np.flatnonzero(shares.sum(1)):
            centre = complex(centres[state])
            axes.add_patch(Circle((centre.real, centre.imag), _RADIUS * float(width), fill=False, lw=0.8, zorder=3))
            axes.text(centre.real, centre.imag, str(state), ha="center", va="center")
        axes.locator_params(nbins=3)
        axes.tick_params(labelsize=7)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_offset_text().set_fontsize(7)
        axes.set_aspect("equal", "datalim")
        axes.set_title(f"qubit {points.qubits[row]}", fontsize=9)
    entries = {"the experiment": "0.7"} | {f"prepared in {k}": COLOURS[k] for k in range(len(points.prepared))}
    handles = [Line2D([], [], marker="o", linestyle="", color=colour) for colour in entries.values()]
    figure.legend(handles, list(entries), loc="outside lower center", ncols=len(entries), frameon=False)
    for axes in figure.axes[-columns:]:
        axes.set_xlabel("I, in the job's units", fontsize=8)
    for axes in figure.axes[::columns]:
        axes.set_ylabel("Q, in the job's units", fontsize=8)
    figure.suptitle(f"Read-out in the IQ plane. Circles are {_RADIUS} standard deviations of a fitted cloud.")
    return figure
