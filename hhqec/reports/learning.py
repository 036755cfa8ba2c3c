"""Learning curves, from the metrics.jsonl of runs."""

import json
import textwrap
from collections.abc import Mapping
from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import MaxNLocator

from hhqec.base.files import read_text
from hhqec.reports.plots import COLOURS, add_legend, panel_grid, plain

History = list[dict[str, float]]
_RATE, _LOSS, _RATIO = "val/logical_error_rate", "val/loss", "val/ratio_to_"


def read_history(path: Path) -> History:
    """Read a run's history, as one mapping for each validation."""
    return [json.loads(line) for line in read_text(path).splitlines()]


def is_drawable(history: History) -> bool:
    return any(all({"step", key} <= set(each) for each in history) for key in (_RATE, _LOSS))


def learning_figure(histories: Mapping[str, History]) -> Figure:
    """Draw the learning curves, in one panel for each run."""
    figure, grid = panel_grid(len(histories), "Learning, on the validation shots", None)
    legend: dict[str, Line2D] = {}
    for axes, (name, history) in zip(grid, histories.items(), strict=True):
        axes.set_title(plain(textwrap.fill(name, 46)), fontsize=10)
        legend |= _draw(axes, history)
    add_legend(figure, legend)
    return figure


def _draw(axes: Axes, history: History) -> dict[str, Line2D]:
    """Draw one run's validation error rate, or its loss if the shots have no observables."""
    last, key = history[-1], _RATE if all(_RATE in each for each in history) else _LOSS
    steps, values = zip(*((each["step"], each[key]) for each in history), strict=True)
    lines = {"the decoder in training": axes.plot(steps, values, "o-", color=COLOURS[0], markersize=3)[0]}
    baselines = {
        name.removeprefix(_RATIO): last[_RATE] / r for name, r in last.items() if name.startswith(_RATIO) and r
    }
    if baselines and key == _RATE:
        best = min(reversed(baselines), key=baselines.__getitem__)
        lines["the best baseline"] = axes.axhline(baselines[best], color=COLOURS[1], linestyle="--", linewidth=1.2)
        axes.annotate(
            plain(best), (0.01, baselines[best]), (0, 3), ("axes fraction", "data"), "offset points", fontsize=9
        )
    axes.set(
        xlabel="step", ylabel="logical errors per shot" if key == _RATE else "loss", xlim=(0, 1.03 * steps[-1] + 1)
    )
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))
    return lines
