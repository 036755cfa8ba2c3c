"""A picture of each qubit's leakage against the round."""

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from hhqec.reports.plots import COLOURS
from hhqec.transmons.sites import Sites

_MOST_LABELS = 30


def leaks_figure(sites: Sites, chances: np.ndarray) -> Figure:
    """Draw the decoder's leak chances, as their means over the shots, shaped (steps, qubits)."""
    figure = Figure(figsize=(11, 5), layout="constrained")
    figure.suptitle("The share of the shots in which each qubit is leaked, as the decoder estimates it", fontsize=11)
    table, history = figure.subplots(1, 2)
    rounds = np.arange(sites.steps + 1) / sites.steps_per_round
    cells = table.pcolormesh(rounds, np.arange(len(sites.qubits) + 1) - 0.5, chances.T, cmap="YlOrRd", vmin=0)
    labelled = range(0, len(sites.qubits), -(-len(sites.qubits) // _MOST_LABELS))
    table.set_yticks(labelled, [str(sites.qubits[k]) for k in labelled], fontsize=7)
    table.set(xlabel="round", ylabel="qubit")
    table.grid(False)
    figure.colorbar(cells, ax=table, format=PercentFormatter(1))

    history.plot(rounds[1:], chances, color="0.7", linewidth=0.6)
    history.plot(rounds[1:], chances.mean(1), color=COLOURS[4], label="mean of the qubits")
    history.set(xlabel="round", ylabel="leaked", ylim=(0, None))
    history.yaxis.set_major_formatter(PercentFormatter(1))
    history.legend(frameon=False)
    for axes in (table, history):
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure
