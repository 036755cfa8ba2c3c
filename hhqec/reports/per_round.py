"""From rows of counts at several numbers of rounds to the error per round, Lambda, and their picture."""

from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise, product

import numpy as np
import sinter
from matplotlib.figure import Figure

from hhqec.reports.metadata import Metadata, find_key, names_job, number, plain_name, row_filter, text
from hhqec.reports.plots import COLOURS, MARKERS, panel_grid, plain
from hhqec.reports.series import Reading, describe, has_count, joined_point
from hhqec.reports.settings import Settings
from hhqec.stats.intervals import interval
from hhqec.stats.per_round import Length, PerRound, fit_per_round, suppression
from hhqec.stats.table import method_of

# Rows that differ only in these belong to one curve. They name a job, a trial or a day's calibration.
_WITHIN_A_CURVE = ("state", "measured", "file", "name", "calibration", "weights", "seed", "fold", "method", "p_cycle")
# These say where a code lies, so they differ between the distances that Lambda compares.
_OF_A_PATCH = ("placement", "qubits", "patch")
_MOST_PANELS = 24
PER_ROUND_METHOD = (
    "The error after r rounds, averaged over the logical states, is fitted as (1 - A (1 - 2e)^r) / 2, "
    "with a free amplitude A. The intervals of e hold the noise of the shots, and no drift between the jobs."
)


@dataclass(frozen=True)
class Curve:
    """One decoder on one patch and basis. `states` has each length's error rates, by logical state."""

    decoder: str
    label: str
    d: float | None
    basis: str
    settings: Settings
    states: dict[float, dict[str, Length]]

    @property
    def lengths(self) -> list[Length]:
        return [Length.mean_of(list(states.values())) for _, states in sorted(self.states.items())]

    @cached_property
    def fit(self) -> PerRound:
        return fit_per_round(self.lengths)

    @property
    def note(self) -> str:
        notes = []
        if self.fit.is_poor:
            notes.append("the fit is poor, so the error may change with the round; the interval is widened")
        if not self.fit.degrees:
            notes.append("two lengths cannot test the fit")
        if len({frozenset(states) for states in self.states.values()}) > 1:
            notes.append("the lengths differ in their logical states")
        if sum(interval(each.rate * each.shots, each.shots)[1] < 0.5 for each in self.lengths) < 2:
            notes.append("fewer than two lengths are better than a guess")
        return "; ".join(notes)


def curves_of(rows: list[sinter.TaskStats], reading: Reading) -> list[Curve]:
    """Return a curve wherever rows with one observable differ in their rounds and in no other setting."""
    keeps, found = row_filter(reading.where), defaultdict(list)
    for row in rows:
        metadata = row.json_metadata if isinstance(row.json_metadata, dict) else {}
        rounds_key, d_key = find_key(metadata, reading.rounds_key), find_key(metadata, reading.d_key)
        is_counted = row.shots > row.discards and has_count(row, reading.count)
        has_one_observable = reading.count != "errors" or (reading.observables or metadata.get("observables", 1)) == 1
        if rounds_key and is_counted and has_one_observable and keeps(metadata | {"decoder": row.decoder}):
            basis_key = next((key for key in metadata if plain_name(key) in ("basis", "b")), None)
            settings = _settings(metadata, {rounds_key, d_key, basis_key, *reading.ignore})
            key = row.decoder, number(metadata.get(d_key or "")), text(metadata.get(basis_key or "", "")), settings
            found[key].append((number(metadata[rounds_key]) or 0.0, text(metadata.get("state", "")), row))
    curves = []
    for (decoder, d, basis, settings), members in found.items():
        states: dict[float, dict[str, Length]] = defaultdict(dict)
        for rounds, state in {(rounds, state) for rounds, state, _ in members}:
            point = joined_point(
                0, [row for *at, row in members if at == [rounds, state]], Reading(count=reading.count)
            )
            states[rounds][state] = Length(rounds, point.shot_rate, point.shots)
        if len(states) > 1:
            label = " / ".join(sorted({method_of(row) for *_, row in members}))
            curves.append(Curve(decoder, label, d, basis, settings, states))
    return sorted(curves, key=lambda curve: (curve.basis, curve.d or 0))


def per_round_table(curves: list[Curve]) -> list[list[str]]:
    """Return the lines of per_round.csv, with the header first."""
    header = "decoder,d,basis,error_per_round,low,high,amplitude,chi_squared,degrees,rounds,method,settings,note"
    table = [header.split(",")]
    for curve in curves:
        figures = [f"{each:.6g}" for each in curve.fit]
        rounds = " ".join(text(each.rounds) for each in curve.lengths)
        details = [rounds, curve.label, describe(curve.settings), curve.note]
        table.append([curve.decoder, _distance(curve), curve.basis, *figures, *details])
    return table


def lambda_table(curves: list[Curve]) -> list[list[str]]:
    """Return the lines of lambda.csv: one for each pair of curves that differ only by a step in the distance."""
    families: dict[object, dict[float, list[Curve]]] = defaultdict(lambda: defaultdict(list))
    for curve in curves:
        if curve.d is not None:
            settings = tuple(item for item in curve.settings if item[0] not in _OF_A_PATCH)
            families[curve.decoder, curve.basis, settings][curve.d].append(curve)
    table = [["decoder", "basis", "d_low", "d_high", "lambda", "low", "high", "method", "settings", "note"]]
    for by_distance in families.values():
        for distances in pairwise(sorted(by_distance)):
            for smaller, larger in product(*(by_distance[d] for d in distances)):
                found = suppression(smaller.fit, larger.fit)
                figures = [f"{each:.4g}" for each in found] if found else [""] * 3
                note = "too few errors" if not found else "a fit is poor" * (smaller.fit.is_poor or larger.fit.is_poor)
                settings_text = describe(dict.fromkeys(smaller.settings + larger.settings))
                names = [smaller.decoder, smaller.basis, _distance(smaller), _distance(larger)]
                methods = " / ".join(dict.fromkeys([smaller.label, larger.label]))
                table.append([*names, *figures, methods, settings_text, note])
    return table


def shown_fits(curves: list[Curve]) -> list[list[str]]:
    """Return the fits as a table for a person to read."""
    table = [["basis", "d", "decoder", "error per round", "95% interval", "amplitude", "note"]]
    for curve, name in zip(curves, _telling_names(curves), strict=True):
        fit = curve.fit
        figures = [f"{fit.error:.4g}", f"{fit.low:.4g} to {fit.high:.4g}", f"{fit.amplitude:.3g}"]
        table.append([curve.basis, _distance(curve), name, *figures, curve.note])
    return table


def shown_lambdas(lines: list[list[str]]) -> list[list[str]]:
    """Return the lines of lambda.csv as a table for a person to read. Settings show only where they are needed."""
    table, names = [["basis", "d", "decoder", "Lambda", "95% interval", "note"]], [line[:4] for line in lines]
    for decoder, basis, d_low, d_high, factor, low, high, method, settings, note in lines[1:]:
        name = f"{method} {settings}" if names.count([decoder, basis, d_low, d_high]) > 1 else method
        table.append([basis, f"{d_low} to {d_high}", name, factor, low and f"{low} to {high}", note])
    return table


def _telling_names(curves: list[Curve]) -> list[str]:
    """Name each curve's decoder, with the settings that tell it from its namesakes of the same distance and basis."""
    names = []
    for curve in curves:
        place = curve.decoder, curve.d, curve.basis
        namesakes = [set(other.settings) for other in curves if (other.decoder, other.d, other.basis) == place]
        telling = [item for item in curve.settings if not all(item in other for other in namesakes)]
        names.append(f"{curve.label} {describe(telling)}".strip())
    return names


def per_round_figure(curves: list[Curve]) -> Figure:
    """Draw the error against the rounds, in a panel for each distance and basis. Small dots are the single states."""
    places = list(dict.fromkeys((curve.d, curve.basis) for curve in curves))[:_MOST_PANELS]
    figure, panels = panel_grid(len(places), "Logical error against the rounds, and the fitted error per round", None)
    names, decoders = _telling_names(curves), list(dict.fromkeys(curve.decoder for curve in curves))
    for axes, place in zip(panels, places, strict=True):
        own = [(curve, name) for curve, name in zip(curves, names, strict=True) if (curve.d, curve.basis) == place]
        for index, (curve, name) in enumerate(own):
            has_namesakes = len({each.decoder for each, _ in own}) < len(own)
            colour = COLOURS[(index if has_namesakes else decoders.index(curve.decoder)) % len(COLOURS)]
            rounds, rates, shots = np.array(curve.lengths).T
            bounds = np.array([interval(rate * count, count) for rate, count in zip(rates, shots, strict=True)]).T
            label = plain(f"{name[:60]}: {curve.fit.error:.3g} per round" + " (poor fit)" * curve.fit.is_poor)
            marker = MARKERS[index % len(MARKERS)]
            axes.errorbar(rounds, rates, np.abs(bounds - rates), fmt=marker, markersize=4, color=colour, label=label)
            smooth = np.linspace(rounds.min(), rounds.max(), 100)
            axes.plot(smooth, curve.fit.after(smooth), color=colour, linewidth=1)
            single = [each for states in curve.states.values() if len(states) > 1 for each in states.values()]
            axes.plot([each.rounds for each in single], [each.rate for each in single], ".", markersize=2, color=colour)
        title = f"d={_distance(own[0][0])} " * (place[0] is not None) + f"basis={place[1]}" * bool(place[1])
        axes.set(title=plain(title), xlabel="rounds", ylabel="logical errors per shot", ylim=(0, None))
        axes.legend(fontsize=7, frameon=False)
    return figure


def _settings(metadata: Metadata, left_out: set[str | None]) -> Settings:
    """Return the settings that split curves. How a decoder was moved from its training is not among them."""
    kept = (key for key in metadata if key not in left_out and key not in _WITHIN_A_CURVE and not names_job(key))
    return tuple(sorted((key, text(metadata[key])) for key in kept if not key.startswith("trained_")))


def _distance(curve: Curve) -> str:
    return "" if curve.d is None else text(curve.d)
