"""A picture of how often each detector fires, which shows a bad qubit by its place and leakage by its growth."""

from collections import defaultdict
from collections.abc import Hashable

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from hhqec.problems.places import places_by_coordinates
from hhqec.problems.problem import Problem
from hhqec.problems.rounds import Rounds
from hhqec.reports.plots import COLOURS, plain

_LABELS = ("name", "patch", "d", "rounds", "basis", "state")
_RATE = "share of the shots in which it fires"


def detectors_figure(problem: Problem, rates: np.ndarray) -> Figure:
    """Draw each slot's mean rate at its coordinates, and all the detectors' rates against the round."""
    by_slot: dict[Hashable, list[tuple[int, float]]] = defaultdict(list)
    places = Rounds(problem).places
    for place, rate in zip(places, rates.tolist(), strict=True):
        by_slot[place.slot].append((place.round, rate))
    figure = Figure(figsize=(11.5, 4.8), layout="constrained")
    known = [f"{key}={problem.metadata[key]}" for key in _LABELS if key in problem.metadata]
    title = " ".join([f"Detection rates of {problem}", *(each for each in known if each not in str(problem))])
    figure.suptitle(plain(title), fontsize=11)
    lattice, history = figure.subplots(1, 2)

    means = [np.mean([rate for _, rate in own]) for own in by_slot.values()]
    has_coordinates = bool(places_by_coordinates(problem.dem)) and all(isinstance(s, tuple) and s for s in by_slot)
    if has_coordinates:
        x, y = np.array([(*slot, 0)[:2] for slot in by_slot]).T  # type: ignore[misc]
        size = min(260, 9000 / len(means))
        dots = lattice.scatter(x, y, c=means, s=size, cmap="YlOrRd", vmin=0, edgecolors="0.4", linewidths=0.5)
        lattice.set(xlabel="first coordinate", ylabel="second coordinate", title="on the lattice, over all rounds")
        lattice.margins(0.1)
        lattice.invert_yaxis()
        figure.colorbar(dots, ax=lattice, label=_RATE)
    else:
        lattice.plot(means, "o", color=COLOURS[0], markersize=3)
        lattice.set(
            xlabel="the detector's number within a round", ylabel=_RATE, title="over all rounds", ylim=(0, None)
        )

    for own in by_slot.values():
        history.plot(*zip(*own, strict=True), ".-", color="0.7", linewidth=0.6, markersize=2)
    rounds = np.array([place.round for place in places])
    for values, colour, label in ((rates, COLOURS[4], "mean"), (problem.flip_rates, COLOURS[0], "the model's mean")):
        mean = [values[: len(rates)][rounds == each].mean() for each in np.unique(rounds)]
        history.plot(np.unique(rounds), mean, "o-", color=colour, markersize=3, label=label)
    history.set(xlabel="round", ylabel=_RATE, title="each detector against the round", ylim=(0, None))
    history.xaxis.set_major_locator(MaxNLocator(integer=True))
    history.legend(frameon=False)
    return figure
