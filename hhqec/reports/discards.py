"""The error rate against the share of shots that post-selection discards."""

from collections.abc import Mapping

from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from hhqec.reports.plots import COLOURS, plain
from hhqec.stats.discards import Cut


def discards_figure(curves: Mapping[str, list[Cut]]) -> Figure:
    figure = Figure(figsize=(6, 4), layout="constrained")
    axes = figure.subplots()
    for (name, cuts), colour in zip(curves.items(), COLOURS, strict=False):
        shares = [cut.discarded for cut in cuts]
        axes.plot(shares, [cut.error_rate or float("nan") for cut in cuts], ".-", color=colour, label=plain(name))
        axes.fill_between(shares, [c.low for c in cuts], [c.high for c in cuts], color=colour, alpha=0.2, linewidth=0)
    axes.set(xlabel="shots discarded, the least sure first", ylabel="logical error rate of the rest", yscale="log")
    axes.set_title("Post-selection, with 95% intervals")
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.legend()
    return figure
