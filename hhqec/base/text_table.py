"""Tables for a terminal."""

from typing import Any


def aligned(table: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    return "\n".join(
        "  ".join(cell.ljust(width) for cell, width in zip(line, widths, strict=True)).rstrip() for line in table
    )


def tabulated(rows: list[dict[str, Any]]) -> list[list[str]]:
    """Turn rows into a table: a header with every key that any row has, and then a line for each row."""
    columns = list(dict.fromkeys(key for row in rows for key in row))
    cells = ([row.get(key, "") for key in columns] for row in rows)
    return [columns, *([f"{v:.5g}" if isinstance(v, float) else str(v) for v in line] for line in cells)]
