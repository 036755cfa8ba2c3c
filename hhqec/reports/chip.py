"""A picture of a chip: its error rates, and where the code lies on it."""

import numpy as np
import rustworkx
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from hhqec.chips.chip import Chip
from hhqec.chips.problem import ChipProblem
from hhqec.reports.plots import plain

Places = dict[int, tuple[float, float]]
_PATCH, _DEAD = "#BFE3FF", "#E0001B"


def chip_figure(problem: ChipProblem) -> Figure:
    chip, places, used = problem.chip, places_on(problem.chip), problem.placement.qubits
    figure = Figure(figsize=(10, 8.8), layout="constrained")
    axes = figure.subplots()
    axes.set(title=plain(str(problem)), aspect="equal")
    axes.invert_yaxis()
    axes.set_axis_off()
    patch = [(places[used[a]], places[used[b]]) for a, b in problem.experiment.links]
    axes.add_collection(LineCollection(patch, colors=_PATCH, linewidths=30, capstyle="round"))
    _draw_couplers(axes, chip, places)
    _draw_qubits(axes, chip, places, set(used[: problem.experiment.d**2]))
    handles = {
        "the placement": Line2D([], [], color=_PATCH, linewidth=12),
        "data qubit": Line2D([], [], color="0.3", marker="s", linestyle="", markersize=11, fillstyle="none"),
    }
    if any(qubit.dead for qubit in chip.qubits.values()) or any(chip.coupler(*pair).dead for pair in chip.links):
        handles["dead"] = Line2D([], [], color=_DEAD, linestyle=":", linewidth=3)
    figure.legend(handles.values(), handles, loc="outside lower center", ncols=3, frameon=False)
    return figure


def _draw_couplers(axes: Axes, chip: Chip, places: Places) -> None:
    dead = [pair for pair in chip.links if chip.coupler(*pair).dead]
    live = [pair for pair in chip.links if pair not in dead]
    axes.add_collection(
        LineCollection([(places[a], places[b]) for a, b in dead], colors=_DEAD, linestyles=":", linewidths=3)
    )
    lines = LineCollection([(places[a], places[b]) for a, b in live], cmap="copper_r", linewidths=6)
    errors = [chip.coupler(*pair).error for pair in live]
    lines.set(array=errors, norm=_scale(errors))
    axes.add_collection(lines)
    axes.figure.colorbar(
        lines,
        ax=axes,
        shrink=0.6,
        label=f"{' or '.join(sorted({each.gate.upper() for each in chip.couplers.values()}))} error, on the couplers",
    )


def _draw_qubits(axes: Axes, chip: Chip, places: Places, data: set[int]) -> None:
    scale = _scale([qubit.readout_error for qubit in chip.qubits.values()])
    for index, qubit in chip.qubits.items():
        dot = axes.scatter(
            *places[index],
            c=[max(qubit.readout_error, scale.vmin or 0)],
            norm=scale,
            cmap="Purples",
            s=300,
            marker="s" if index in data else "o",
            edgecolors=_DEAD if qubit.dead else "0.3",
            linewidths=2.5 if qubit.dead else 0.8,
            zorder=3,
        )
        colour = "white" if qubit.readout_error > scale.inverse(0.55) else "black"
        axes.text(*places[index], str(index), ha="center", va="center_baseline", fontsize=6.5, color=colour, zorder=4)
    axes.figure.colorbar(dot, ax=axes, shrink=0.6, label="read-out error, on the qubits")


def _scale(errors: list[float]) -> LogNorm:
    least = max(min(errors, default=0), 1e-5)
    return LogNorm(least, max([*errors, 2 * least]))


def places_on(chip: Chip) -> Places:
    """Return where to draw each qubit.

    IBM numbers its qubits along rows, so consecutive neighbours lie side by side, and others one above the other.
    """
    graph: rustworkx.PyGraph = rustworkx.PyGraph()
    graph.add_nodes_from(range(max(chip.qubits) + 1))
    graph.add_edges_from_no_data(chip.links)
    places: Places = {}
    for start in chip.qubits:
        if start not in places:
            places[start] = (0.0, max((y + 1 for _, y in places.values()), default=0.0))
            for known, new in rustworkx.dfs_edges(graph, start):
                (x, y), sign = places[known], float(np.sign(new - known))
                places[new] = (x + sign, y) if abs(new - known) == 1 else (x, y + sign)
    lengths = [np.abs(np.subtract(places[a], places[b])).sum() for a, b in chip.links]
    if len(set(places.values())) == len(places) and max(lengths) == 1:
        return places
    return {qubit: (x, y) for qubit, (x, y) in rustworkx.spring_layout(graph, seed=0, num_iter=1000).items()}
