"""Pictures of an error budget: the kinds of operation as bars, and the qubits and couplers where they lie."""

import textwrap
from collections.abc import Sequence

import numpy as np
import rustworkx
from matplotlib.collections import LineCollection
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from hhqec.chips.problem import ChipProblem
from hhqec.problems.problem import Problem
from hhqec.reports.chip import Places, places_on
from hhqec.reports.plots import COLOURS, plain
from hhqec.stats.budget import SourceShare

_LABEL = "share: d ln(logical error rate) / d ln(rate)"
_MOST_NUMBERED_QUBITS = 200


def kinds_figure(title: str, shares: Sequence[SourceShare]) -> Figure:
    kinds = sorted((each for each in shares if each.group == "kind"), key=lambda each: each.share)
    figure = Figure(figsize=(6.5, 3.4), layout="constrained")
    axes = figure.subplots()
    margins = [each.high - each.share for each in kinds]
    bars = axes.barh([each.name for each in kinds], [each.share for each in kinds], xerr=margins, color=COLOURS[0])
    axes.bar_label(bars, fmt="%.3f", padding=4)
    axes.margins(x=0.12)
    axes.set_xlabel(f"{_LABEL}, with its 95% interval")
    axes.set_title(plain(textwrap.fill(title, 70)), fontsize=10)
    return figure


def layout_figure(title: str, shares: Sequence[SourceShare], problem: Problem) -> Figure:
    """Draw the qubits and couplers on one scale of colours. A chip's other couplers nearby are grey."""
    by_place = {tuple(map(int, each.name.split("-"))): each.share for each in shares if each.group != "kind"}
    couplers = {qubits: share for qubits, share in by_place.items() if len(qubits) == 2}
    qubits = sorted({qubit for each in by_place for qubit in each})
    places, scale = _places(problem, qubits, list(couplers)), Normalize(0, max([1e-9, *by_place.values()]))
    figure = Figure(figsize=(8, 7), layout="constrained")
    axes = figure.subplots()
    axes.set_title(plain(textwrap.fill(title, 80)), fontsize=10)

    size = min(1.0, (70 / max(1, len(qubits))) ** 0.5)
    values = [by_place.get((qubit,), 0.0) for qubit in qubits]
    x, y = np.array([places[qubit] for qubit in qubits]).reshape(-1, 2).T
    dots = axes.scatter(x, y, c=values, s=380 * size**2, cmap="YlOrRd", norm=scale, edgecolors="0.3", zorder=3)
    for qubit, value in zip(qubits, values, strict=True) if len(qubits) <= _MOST_NUMBERED_QUBITS else ():
        colour = "white" if scale(value) > 0.6 else "black"
        axes.text(*places[qubit], str(qubit), ha="center", va="center_baseline", fontsize=8 * size, color=colour)
    if isinstance(problem, ChipProblem):
        links = [(places[a], places[b]) for a, b in problem.chip.links]
        axes.add_collection(LineCollection(links, colors="0.85", linewidths=2), autolim=False)
    segments = [(places[a], places[b]) for a, b in couplers]
    axes.add_collection(LineCollection(segments, colors="0.3", linewidths=9 * size))
    lines = LineCollection(segments, array=list(couplers.values()), cmap="YlOrRd", norm=scale, linewidths=7.5 * size)
    axes.add_collection(lines)

    axes.margins(0.08)
    axes.set_aspect("equal")
    axes.invert_yaxis()
    axes.set_axis_off()
    figure.colorbar(dots, ax=axes, shrink=0.7, label=_LABEL)
    return figure


def _places(problem: Problem, qubits: list[int], couplers: list[tuple[int, ...]]) -> Places:
    """Place the qubits as on their chip, or by their coordinates, or else so that coupled ones lie together."""
    if isinstance(problem, ChipProblem):
        return places_on(problem.chip)
    assert problem.circuit is not None
    coordinates = problem.circuit.get_final_qubit_coordinates()
    places = {qubit: (x, y) for qubit in qubits for x, y, *_ in [[*coordinates.get(qubit, ()), 0.0, 0.0]]}
    if len(set(places.values())) == len(places):
        return places
    graph: rustworkx.PyGraph = rustworkx.PyGraph()
    node = dict(zip(qubits, graph.add_nodes_from(qubits), strict=True))
    graph.add_edges_from_no_data([(node[a], node[b]) for a, b in couplers])
    return {qubits[index]: (x, y) for index, (x, y) in rustworkx.spring_layout(graph, seed=0, num_iter=500).items()}
