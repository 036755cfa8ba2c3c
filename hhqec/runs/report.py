"""hhqec report: from files of counts to a folder of pictures, and a summary."""

from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

import sinter

from hhqec.base.errors import InputError
from hhqec.base.text_table import aligned
from hhqec.reports.learning import History, is_drawable, read_history
from hhqec.reports.metadata import find_key, number, row_filter
from hhqec.reports.per_round import Curve, curves_of
from hhqec.reports.report import Contents, write_report
from hhqec.reports.series import Reading, build_series
from hhqec.reports.splits import check_size, split_notes
from hhqec.runs.settings import Invocation, LoggerKeys
from hhqec.runs.tracking import wandb_run
from hhqec.stats.stats_file import find_stats, read_stats

_MOST_PICTURES_OF_RUNS = 24


@dataclass(frozen=True)
class ReportSettings(Reading):
    stats: list[str] | None = field(default_factory=lambda: ["runs"])
    out: str = "report"
    max_plots: int = 40
    logger: LoggerKeys = field(default_factory=LoggerKeys)


def report(settings: ReportSettings, invocation: Invocation) -> None:
    if not settings.stats:
        raise InputError("stats= names nothing. Give a sinter CSV file or a folder.")
    rows, notes = _gathered(list(map(Path, settings.stats)))
    curves = curves_of(rows, settings)
    has_thresholds = _has_thresholds(rows, curves, settings)
    series, left_out = build_series(rows, settings) if has_thresholds else ([], [])
    if not has_thresholds and not curves:
        notes.append("The measured rows have one number of rounds, so there is no error per round to fit.")
    check_size(series, settings.max_plots)
    notes += left_out + split_notes(series)
    out = Path(settings.out)
    histories = _histories(list(map(Path, settings.stats)))
    if len(histories) > _MOST_PICTURES_OF_RUNS:
        notes.append(f"The {len(histories)} runs are too many to draw together. Each has a learning.png in its folder.")
        histories = {}
    detections = sorted({path for source in map(Path, settings.stats) for path in source.rglob("detectors.png")})
    if len(detections) > _MOST_PICTURES_OF_RUNS:
        notes.append(f"The {len(detections)} jobs are too many to show. Each has a detectors.png in its folder.")
        detections = []
    keeps = row_filter(settings.where)
    measured = [row for row in rows if _is_measured(row) and keeps(row.json_metadata | {"decoder": row.decoder})]
    written = write_report(Contents(series, curves, measured, histories, detections), notes, out, settings)
    with wandb_run(settings.logger, invocation, out, invocation.config) as run:
        if run:
            import wandb

            pictures = {f"plots/{path.stem}": wandb.Image(str(path)) for path in written.pictures}
            tables = {name: wandb.Table([*table[0]], [*table[1:]]) for name, table in written.tables.items()}
            run.log(pictures | tables)
    for title, remarks, table in written.summary:
        print("\n".join([title, aligned(table), *remarks, ""]))
    files = ", ".join(f"{name}.csv" for name in written.tables)
    print("\n".join([*notes, f"Wrote report.html, {files} and the plots in {out}"]))


def _has_thresholds(rows: list[sinter.TaskStats], curves: list[Curve], reading: Reading) -> bool:
    """Return whether the rows are to be read as a sweep over p. A series over the rounds, or a measured job, is not."""
    metadata = [row.json_metadata for row in rows if isinstance(row.json_metadata, dict)]
    rates = {number(each[key]) for each in metadata if (key := find_key(each, reading.p_key))}
    return len(rates) > 1 or not (curves or (not rates and any(map(_is_measured, rows))))


def _is_measured(row: sinter.TaskStats) -> bool:
    return isinstance(row.json_metadata, dict) and "measured" in row.json_metadata


def _histories(sources: list[Path]) -> dict[str, History]:
    """Return the histories of the trainings below these folders that have more than one validation, by their folders'
    names.
    """
    histories = {}
    for path in sorted({path for source in sources for path in source.rglob("metrics.jsonl")}):
        with suppress(ValueError, TypeError):  # Another program's file.
            if len(history := read_history(path)) > 1 and is_drawable(history):
                histories[str(path.parent) if path.parent.name in histories else path.parent.name] = history
    return histories


def _gathered(sources: list[Path]) -> tuple[list[sinter.TaskStats], list[str]]:
    """Return each file's rows once, and notes on what else the folders hold."""
    files: dict[Path, Path] = {}
    notes = []
    for source in sources:
        found, others = find_stats(source)
        files |= {path.resolve(): path for path in found}
        notes += [f"{path} is not a sinter CSV file and is left out." for path in others]
        started = [path.parent for path in source.rglob("settings.json") if path.with_name("config.yaml").exists()]
        notes += [f"The run in {run} is not finished." for run in started if not (run / "result.json").exists()]
    return [row for path in files.values() for row in read_stats(path)], notes
