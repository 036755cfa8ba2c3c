"""The small table that ends a command."""

import sinter

from hhqec.stats.intervals import interval, per_round

_EXTRAS = {"logical_x": "logical X", "logical_z": "logical Z", "strict": "strict"}


def results_table(rows: list[sinter.TaskStats], observables: int) -> list[list[str]]:
    """A header and one line for each row."""
    metadata = rows[0].json_metadata
    rounds = metadata.get("rounds", metadata.get("r"))
    extras = [key for key in _EXTRAS if any(row.custom_counts[key] not in (0, row.errors) for row in rows)]
    table = [["decoder", "errors", "shots", "error rate", "95% interval", *(_EXTRAS[key] for key in extras)]]
    for row in rows:
        weights = row.json_metadata.get("weights", "")
        low, high = interval(row.errors, row.shots)
        line = [f"{row.decoder} {weights[:8]}".strip(), f"{row.errors:,}", f"{row.shots:,}"]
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
    return table


def aligned(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in table
    )
