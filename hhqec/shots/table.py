"""Reading a table of jobs, as a person or a spreadsheet may have written it."""

import csv
import difflib
import io
import re
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from hhqec.base.errors import InputError, first_line
from hhqec.base.files import csv_header, read_text
from hhqec.base.progress import say

_LIKE_A_KEY = 0.7


class Row(NamedTuple):
    """One job. `number` is its row as a spreadsheet shows it, and `cells` leaves out the empty ones."""

    number: int
    cells: dict[str, str]


def read_table(path: Path, columns: Collection[str]) -> list[Row]:
    """Return the rows below the header, with their cells in `columns`. Empty rows and comments are skipped.

    Any other column is left out with a note, unless it looks like one of those misspelt.
    """
    lines = read_text(path).replace("\xa0", " ").split("\n")
    header = csv_header(lines, lambda names: len(set(names) & set(columns)) >= min(2, len(names)) and _is_bare(names))
    if header is None:
        raise InputError(
            f"{path} has no header that names its columns. Start it with a line such as: circuit,dets,obs,rounds"
        )
    names = header.names
    for name in filter(None, names):
        if name not in columns:
            if meant := difflib.get_close_matches(name, columns, 1, _LIKE_A_KEY):
                raise InputError(f"{path} has a column {name}, which is no key. Did you mean {meant[0]}?")
            say(f"The column {name} of {path} is no key of a job, so it is left out.")
        if names.count(name) > 1:
            raise InputError(f"{path} has two columns named {name}. Remove one.")
    text = io.StringIO("\n".join(lines[header.line + 1 :]))
    reader, rows = csv.reader(text, delimiter=header.delimiter, skipinitialspace=True, strict=True), []
    number = header.line + 1
    try:
        for number, written in enumerate(reader, start=header.line + 2):
            cells = [cell.strip() for cell in written]
            if any(cells) and not cells[0].startswith("#"):
                by_name = _by_name(names, cells, f"{path}, row {number}")
                rows.append(Row(number, {name: cell for name, cell in by_name.items() if name in columns}))
    except csv.Error as error:
        raise InputError(f"{path}, row {number + 1}: {first_line(error)}. Check its quotation marks.") from None
    if not rows:
        raise InputError(f"{path} lists no jobs. Add a row for each one below the header.")
    return rows


def _is_bare(names: list[str]) -> bool:
    """Return whether the line was split at its own delimiter, so that no other is left in a name."""
    return not any(re.search(r"[,;\t|]", name) for name in names)


def _by_name(names: list[str], cells: list[str], where: str) -> dict[str, str]:
    named = len(names) - next(index for index, name in enumerate(reversed(names)) if name)
    if "\ufffd" in "".join(cells):
        raise InputError(f"{where} has letters that are not UTF-8. Save the table as CSV UTF-8.")
    if len(cells) < named:
        raise InputError(f"{where} has only {len(cells)} of the header's {named} cells. Complete it.")
    if any(cell for index, cell in enumerate(cells) if index >= len(names) or not names[index]):
        raise InputError(f"{where} has a cell under no column's name. Put a list such as [1,2] in quotation marks.")
    return {name: cell for name, cell in zip(names, cells, strict=False) if cell}
