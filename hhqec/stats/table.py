"""The small table that ends a command."""

from collections.abc import Sequence

import sinter

from hhqec.stats.intervals import interval, per_round
from hhqec.stats.paired import Paired

_EXTRAS = {"logical_x": "logical X", "logical_z": "logical Z", "strict": "strict"}


def method_of(row: sinter.TaskStats) -> str:
    """What a run's own decoder is, where its row says. Any other decoder goes by its name."""
    method = row.json_metadata.get("method") if isinstance(row.json_metadata, dict) else None
    return str(method) if method and row.decoder.startswith("neural") else row.decoder


def results_table(rows: list[sinter.TaskStats], observables: int, paired: Sequence[Paired] = ()) -> list[list[str]]:
    """A header and one line for each row. `paired` sets the first row against each of the others."""
    metadata = rows[0].json_metadata
    rounds = metadata.get("rounds", metadata.get("r"))
    extras = [key for key in _EXTRAS if any(row.custom_counts[key] not in (0, row.errors) for row in rows)]
    table = [["decoder", "errors", "shots", "error rate", "95% interval", *(_EXTRAS[key] for key in extras)]]
    for row in rows:
        weights = row.json_metadata.get("weights", "")
        low, high = interval(row.errors, row.shots)
        line = [f"{method_of(row)} {weights[:8]}".strip(), f"{row.errors:,}", f"{row.shots:,}"]
        line += [f"{row.errors / row.shots:.4g}", f"{low:.4g} to {high:.4g}"]
        counted = [key != "strict" or key in row.custom_counts for key in extras]
        table.append(
            line
            + [f"{row.custom_counts[k] / row.shots:.4g}" if c else "" for k, c in zip(extras, counted, strict=True)]
        )
    if isinstance(rounds, int) and rounds > 0:
        rates = [f"{per_round(row.errors / row.shots, rounds, observables):.3g}" for row in rows]
        for line, cell in zip(table, ["per round", *rates], strict=True):
            line.append(cell)
    if paired and len(paired) == len(rows) - 1:
        for line, cell in zip(
            table, [f"{method_of(rows[0])} is (ratio of errors)", "", *map(str, paired)], strict=True
        ):
            line.append(cell)
    return table
