"""The small table that ends a command."""

from collections.abc import Sequence

import sinter

from hhqec.base.text_table import tabulated
from hhqec.stats.intervals import interval, per_round
from hhqec.stats.paired import Paired

_EXTRAS = {"logical_x": "logical X", "logical_z": "logical Z", "strict": "strict"}


def method_of(row: sinter.TaskStats) -> str:
    """Return the method of a run's own decoder, where its row tells it. Any other decoder goes by its name."""
    method = row.json_metadata.get("method") if isinstance(row.json_metadata, dict) else None
    return str(method) if method and row.decoder.startswith("neural") else row.decoder


def results_table(rows: list[sinter.TaskStats], observables: int, paired: Sequence[Paired] = ()) -> list[list[str]]:
    """Return a header, and a line for each row. `paired` sets the first row against each of the others."""
    metadata = rows[0].json_metadata
    rounds = metadata.get("rounds", metadata.get("r"))
    extras = [key for key in _EXTRAS if any(row.custom_counts[key] not in (0, row.errors) for row in rows)]
    lines = []
    for row in rows:
        low, high = interval(row.errors, row.shots)
        line = {"decoder": f"{method_of(row)} {row.json_metadata.get('weights', '')[:8]}".strip()}
        line |= {"errors": f"{row.errors:,}", "shots": f"{row.shots:,}", "error rate": f"{row.errors / row.shots:.4g}"}
        line["95% interval"] = f"{low:.4g} to {high:.4g}"
        for key in extras:
            is_counted = key != "strict" or key in row.custom_counts
            line[_EXTRAS[key]] = f"{row.custom_counts[key] / row.shots:.4g}" if is_counted else ""
        if isinstance(rounds, int) and rounds > 0:
            rate = row.errors / row.shots
            is_guessing = rate >= 1 - 0.5**observables
            line["per round"] = "at chance" if is_guessing else f"{per_round(rate, rounds, observables):.3g}"
        lines.append(line)
    for line, against_first in zip(lines[1:], paired if len(paired) == len(rows) - 1 else (), strict=False):
        line[f"{method_of(rows[0])} is (ratio of errors)"] = str(against_first)
    return tabulated(lines)
