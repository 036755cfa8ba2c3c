"""Writing a report: its figures, its CSV files and report.html."""

import re
import warnings
from dataclasses import dataclass
from itertools import chain
from itertools import count as counting
from pathlib import Path
from typing import NamedTuple

import sinter
from matplotlib.figure import Figure

from hhqec.base.files import atomic, write_csv, write_text
from hhqec.problems.pauli_channels import PAULIS
from hhqec.reports.comparison import comparison_figure
from hhqec.reports.learning import History, learning_figure
from hhqec.reports.page import Picture, page, picture_section, section, table_of
from hhqec.reports.per_round import (
    PER_ROUND_METHOD,
    Curve,
    lambda_table,
    per_round_figure,
    per_round_table,
    shown_fits,
    shown_lambdas,
)
from hhqec.reports.plots import save_figure, threshold_figure
from hhqec.reports.series import Reading, Series, describe
from hhqec.reports.settings import Settings
from hhqec.reports.thresholds import NO_THRESHOLD, Threshold, lacks_threshold, thresholds_of
from hhqec.stats.intervals import interval
from hhqec.stats.table import method_of

_HEADER = "noise,decoder,kind,d_low,d_high,p,p_low,p_high,settings,count,note,per,method"
_LAMBDA = "Lambda, the factor by which the larger code lowers the error per round"
Panel = tuple[str, Series, list[Threshold]]


class Contents(NamedTuple):
    """What a report shows.

    Attributes:
        series, curves: the error against p, and against the rounds.
        measured: the rows of measured jobs.
        detections: the files of those jobs' pictures of their detection rates.
    """

    series: list[Series]
    curves: list[Curve]
    measured: list[sinter.TaskStats]
    histories: dict[str, History]
    detections: list[Path]


@dataclass
class Report:
    """What was written. `tables` has each CSV file by its name, and all tables start with their header."""

    pictures: list[Path]
    tables: dict[str, list[list[str]]]
    summary: list[tuple[str, list[str], list[list[str]]]]


def write_report(contents: Contents, notes: list[str], out: Path, reading: Reading) -> Report:
    count, histories, thresholds_table = reading.count, contents.histories, [_HEADER.split(",")]
    problems: dict[tuple[str, Settings], list[Series]] = {}
    for series in contents.series:
        problems.setdefault((series.noise, series.problem_settings), []).append(series)
    report, sections, stems = Report([], {"thresholds": thresholds_table}, []), [], _stems(list(problems))

    def saved(figure: Figure | None, stem: str, description: str) -> list[Picture]:
        if figure is None:
            return []
        for extension in ("pdf", "png"):
            save_figure(figure, path := out / f"{stem}.{extension}")
        report.pictures.append(path)
        return [Picture(description, path.read_bytes())]

    for ((noise, settings), members), stem in zip(problems.items(), stems, strict=True):
        title = f"{noise} {describe(settings)}".strip() or "results"
        panels = [(_name(series, members), series, thresholds_of(series)) for series in members]
        with warnings.catch_warnings(action="ignore"):  # Letters that the font lacks.
            together = comparison_figure(title, {name: series for name, series, _ in panels}, reading)
            pictures = saved(threshold_figure(title, panels, reading), stem, f"Error rates for {title}")
            pictures += saved(together, f"{stem}_comparison", f"Each decoder against the best baseline, for {title}")
        remarks = [NO_THRESHOLD] * any(lacks_threshold(series, count) for series in members)
        if PAULIS.get(noise) == "XZ" and count == "errors" and members[0].built_in:
            remarks.append(
                "This count includes logical Z errors, which have no threshold. count=logical_x leaves them out."
            )
        table = _threshold_table(panels)
        sections.append(section(title, remarks, pictures, table, _point_table(panels)))
        report.summary.append((title, remarks, table))
        for _, series, thresholds in panels:
            for found in thresholds:
                numbers = [_number(x, 6) for x in (found.d_low, found.d_high, found.p, found.p_low, found.p_high)]
                finite_size = found.kind == "crossing" and lacks_threshold(series, count)
                note = "; ".join(filter(None, [found.note, "phase flips have no threshold" * finite_size]))
                details = [describe(series.settings), count, note, reading.per, series.label]
                thresholds_table.append([noise, series.decoder, found.kind, *numbers, *details])
    if curves := contents.curves:
        with warnings.catch_warnings(action="ignore"):
            pictures = saved(per_round_figure(curves), "per_round", "The logical error against the rounds")
        report.tables |= {"per_round": per_round_table(curves), "lambda": lambda_table(curves)}
        fits, lambdas = shown_fits(curves), shown_lambdas(report.tables["lambda"])
        report.summary.append(("The error per round", [], fits))
        sections.append(picture_section("The error per round", pictures, [PER_ROUND_METHOD]) + table_of(fits))
        if len(lambdas) > 1:
            report.summary.append((_LAMBDA, [], lambdas))
            sections.append(picture_section(_LAMBDA, []) + table_of(lambdas))
    if contents.measured:
        jobs = _job_table(contents.measured)
        report.summary += [] if curves else [("Measured jobs", [], jobs)]
        sections.append(picture_section("Measured jobs", []) + table_of(jobs))
    if contents.detections:
        pictures = [Picture(f"The detection rates of {path.parent}", path.read_bytes()) for path in contents.detections]
        for number, picture in enumerate(pictures, start=1):
            with atomic(path := out / f"detectors_{number}.png") as temporary:
                temporary.write_bytes(picture.png)
            report.pictures.append(path)
        sections.append(picture_section("Detection rates", pictures))
    if histories:
        with warnings.catch_warnings(action="ignore"):
            pictures = saved(learning_figure(histories), "learning_curves", "The validation error rate of each run")
        sections.append(picture_section("Learning curves", pictures))
    for name, table in report.tables.items():
        write_csv(out / f"{name}.csv", table)
    write_text(out / "report.html", page(notes, sections))
    return report


def _stems(problems: list[tuple[str, Settings]]) -> list[str]:
    """Name a file for each problem, after its noise and the settings that tell it from others with that noise."""
    stems: list[str] = []
    for noise, settings in problems:
        siblings = [others for other, others in problems if other == noise]
        telling = [f"{key}-{value}" for key, value in settings if not all((key, value) in each for each in siblings)]
        stem = re.sub(r"[^A-Za-z0-9.-]+", "_", "_".join([noise, *telling])).strip("_.-")[:100] or "results"
        # Some file systems take no notice of case.
        taken = {
            "learning_curves",
            "per_round",
            *(f"{each}{end}".lower() for each in stems for end in ("", "_comparison")),
        }
        numbered = chain([stem], (f"{stem}_{number}" for number in counting(2)))
        stems.append(next(each for each in numbered if not taken & {each.lower(), f"{each}_comparison".lower()}))
    return stems


def _name(series: Series, members: list[Series]) -> str:
    """Name a series after its decoder, with the settings that tell it from other series of that decoder."""
    namesakes = [set(other.decoder_settings) for other in members if other.label == series.label]
    telling = [item for item in series.decoder_settings if not all(item in other for other in namesakes)]
    return f"{series.label} {describe(telling)}".strip()


def _threshold_table(panels: list[Panel]) -> list[list[str]]:
    table = [["decoder", "kind", "d", "p", "95% interval", "note"]]
    for name, _, thresholds in panels:
        for found in thresholds:
            distances = " and ".join(dict.fromkeys(_number(d) for d in (found.d_low, found.d_high)))
            bounds = " to ".join(_number(bound) or "?" for bound in (found.p_low, found.p_high)) if found.p else ""
            table.append([name, found.kind, distances, _number(found.p), bounds, found.note])
    return table


def _point_table(panels: list[Panel]) -> list[list[str]]:
    table = [["decoder", "d", "p", "error rate", "95% band", "shots", "trials", "spread of trials"]]
    for name, series, _ in panels:
        for d, points in series.curves.items():
            for point in points:
                rate = _number(point.rate) if point.rate else f"below {_number(point.band[1])}"
                band = " to ".join(map(_number, point.band))
                trials = [str(len(point.rates)), _number(point.spread) if len(point.rates) > 1 else ""]
                table.append([name, _number(d), _number(point.p), rate, band, f"{point.shots:,}", *trials])
    return table


def _job_table(rows: list[sinter.TaskStats]) -> list[list[str]]:
    table = [["job", "decoder", "errors", "shots", "error rate", "95% interval"]]
    for row in rows:
        keys = [key for key in ("name", "file", "patch", "d", "rounds", "basis", "state") if key in row.json_metadata]
        job = describe((key, str(row.json_metadata[key])) for key in keys)
        rates = [_number(row.errors / (row.shots or 1)), " to ".join(map(_number, interval(row.errors, row.shots)))]
        table.append([job, method_of(row), f"{row.errors:,}", f"{row.shots:,}", *rates])
    return table


def _number(value: float | None, digits: int = 3) -> str:
    return "" if value is None else f"{value:.{digits}g}"
