"""Measured against modelled detection rates and pair correlations, and the drift over a job."""

import numpy as np
from matplotlib.colors import PowerNorm
from matplotlib.figure import Figure

from hhqec.problems.correlations import measured_correlations, modelled_pair_rates
from hhqec.problems.problem import Problem
from hhqec.reports.plots import COLOURS
from hhqec.shots.plausibility import RateCheck

_MOST_DETECTORS, _DRIFT_PARTS = 400, 50


def fit_figure(shots: np.ndarray, start: Problem, fitted: Problem) -> Figure:
    """Draw the model against `shots` that the fit has not seen.

    Of a large model, only the first detectors are shown.
    """
    count = min(fitted.num_detectors, _MOST_DETECTORS)
    measured = measured_correlations(shots[:, :count])
    models = {"before the fit": (start, "0.65"), "fitted": (fitted, COLOURS[0])}
    pairs = {name: modelled_pair_rates(model)[:count, :count] for name, (model, _) in models.items()}
    figure = Figure(figsize=(13.5, 4.6), layout="constrained")
    rates_axes, pairs_axes, map_axes = figure.subplots(1, 3)

    above = np.triu_indices(count, 1)
    for name, (model, colour) in models.items():
        rates_axes.plot(model.flip_rates[:count], ".", color=colour, label=name)
        pairs_axes.plot(pairs[name][above], measured.pair_rates[above], ".", color=colour, markersize=3, label=name)
    spread = 1.96 * np.sqrt(measured.detection_rates * (1 - measured.detection_rates) / len(shots))
    rates_axes.errorbar(range(count), measured.detection_rates, spread, fmt="_", color="black", label="measured, 95%")
    rates_axes.set(title="Detection rates", xlabel="detector", ylabel="share of shots", ylim=(0, None))
    rates_axes.legend(loc="lower center", ncols=3, fontsize=8)
    pairs_axes.axline((0, 0), slope=1, color="black", linewidth=0.7)
    pairs_axes.set(title="Pair rates", xlabel="modelled", ylabel="measured")
    pairs_axes.legend(loc="lower right", fontsize=8, markerscale=3)

    halves = np.triu(measured.pair_rates) + np.tril(pairs["fitted"])
    image = map_axes.imshow(halves, norm=PowerNorm(0.5, vmin=0, vmax=max(1e-6, halves.max())), cmap="Blues")
    map_axes.set(title="Pair rates: measured above, fitted below", xlabel="detector", ylabel="detector")
    figure.colorbar(image, ax=map_axes)
    figure.suptitle(f"The fit against {len(shots):,} shots that it has not seen")
    return figure


def drift_figure(rates: RateCheck) -> Figure:
    drift, problem = rates.drift(_DRIFT_PARTS), rates.problem
    figure = Figure(figsize=(7, 3.8), layout="constrained")
    axes = figure.subplots()
    axes.stairs(drift.rates, np.cumsum([0, *drift.shots]), baseline=None, color=COLOURS[0], label="measured")
    axes.axhline(problem.flip_rates[: problem.num_detectors].mean(), color="0.4", linestyle=":", label="the model")
    axes.set(title="Drift over the job", xlabel="shot", ylabel="share of detectors that fire")
    axes.set_ylim(0, 1.2 * axes.get_ylim()[1])
    axes.legend(loc="lower right")
    return figure
