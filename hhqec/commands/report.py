"""hhqec report."""

from pathlib import Path

from hhqec.commands.arguments import parse
from hhqec.commands.tracking import wandb_run
from hhqec.errors import InputError
from hhqec.reports.report import write_report
from hhqec.reports.series import Reading, build_series
from hhqec.reports.splits import check_size, split_notes
from hhqec.stats.stats_file import find_stats, read_stats
from hhqec.stats.table import aligned


def main(arguments: list[str]) -> None:
    (job,) = parse("report", arguments)
    sources, out = job.raw("stats"), Path(job.need("out", str))
    if not sources:
        raise InputError("stats= names nothing. Give a sinter CSV file or a folder.")
    files: dict[Path, Path] = {}
    notes = []
    for source in map(Path, [sources] if isinstance(sources, str) else sources):
        found, others = find_stats(source)
        files |= {path.resolve(): path for path in found}
        notes += [f"{path} is not a sinter CSV file and is left out." for path in others]
        started = [path.parent for path in source.rglob("settings.json") if path.with_name("config.yaml").exists()]
        notes += [f"The run in {run} is not finished." for run in started if not (run / "result.json").exists()]
    keys = {key: job.need(key, str) for key in ("count", "p_key", "d_key", "per", "rounds_key")}
    reading = Reading(**keys, observables=job.get("observables", int), ignore=job.raw("ignore"), where=job.raw("where"))
    series, left_out = build_series([row for path in files.values() for row in read_stats(path)], reading)
    check_size(series, job.need("max_plots", int))
    notes += left_out + split_notes(series)
    report = write_report(series, notes, out, reading)
    with wandb_run(job, out, keys) as run:
        if run:
            import wandb

            pictures = {f"plots/{path.stem}": wandb.Image(str(path)) for path in report.pictures}
            run.log(pictures | {"thresholds": wandb.Table([*report.thresholds[0]], [*report.thresholds[1:]])})
    for title, remarks, table in report.summary:
        print("\n".join([title, aligned(table), *remarks, ""]))
    print("\n".join([*notes, f"Wrote report.html, thresholds.csv and the plots in {out}"]))
