"""sinter's CSV: writing ours, and reading anyone's, also after a spreadsheet has saved it again."""

import csv
import io
import json
import re
from collections import Counter
from pathlib import Path

import sinter

from hhqec.base.errors import InputError, first_line
from hhqec.base.files import CsvHeader, csv_header, read_text, write_text

# A custom count with this prefix names the shots that a row was counted on.
SHOTS_KEY = "shots:"
_COLUMNS = ("shots", "errors", "discards", "seconds", "decoder", "strong_id", "json_metadata")
_GROUPED = r"[1-9]\d{0,2}([,. '\u202f\u2019]\d{3})+"

_OTHER_OUTPUTS = ("thresholds.csv", "metrics.csv", "per_round.csv", "lambda.csv")


def both_key(other: sinter.TaskStats) -> str:
    """Return the name of the custom count of the shots that a row's decoder and that of `other` both got wrong."""
    return f"both:{other.strong_id[:8]}"


def write_stats(path: Path, rows: list[sinter.TaskStats]) -> None:
    write_text(path, "\n".join([sinter.CSV_HEADER, *(row.to_csv_line() for row in rows), ""]))


def find_stats(source: Path) -> tuple[list[Path], list[Path]]:
    """Return the files of counts at a path, and the other CSV files that a folder holds."""
    if not source.is_dir():
        return [source], []
    files = sorted(path for path in source.rglob("*") if path.suffix.lower() == ".csv" and path.is_file())
    wanted = [path for path in files if path.stem.lower() == "stats" or "strong_id" in read_text(path)[:4096].lower()]
    if not wanted:
        raise InputError(f"{source} holds no sinter CSV file. Run train or evaluate first, or check stats=.")
    return wanted, [path for path in files if path not in wanted and path.name not in _OTHER_OUTPUTS]


def read_stats(path: Path) -> list[sinter.TaskStats]:
    lines = read_text(path).replace("\xa0", " ").split("\n")
    if not "".join(lines).strip():
        raise InputError(f"{path} is empty. Give a sinter CSV file with at least one row.")
    start, delimiter, header = _header(path, lines)
    reader = csv.reader(
        io.StringIO("\n".join(lines[start + 1 :])), delimiter=delimiter, skipinitialspace=True, strict=True
    )
    numbered: list[tuple[int, dict[str, str]]] = []
    try:
        for cells in reader:
            cells = [cell.strip() for cell in cells]
            # Files joined with `cat` repeat the header.
            if any(cells) and not cells[0].startswith("#") and not {c.lower() for c in cells}.issuperset(_COLUMNS):
                if len(cells) < max(k for k, name in enumerate(header) if name) + 1:
                    raise ValueError(f"expected {len(header)} cells, found {len(cells)}")
                numbered.append((start + 1 + reader.line_num, dict(zip(header, cells, strict=False))))
    except (csv.Error, ValueError) as error:
        raise _damaged(path, start + 1 + reader.line_num, error) from None
    if not numbered:
        raise InputError(f"{path} has a header and no rows. Collect some shots first.")
    rows, decimal_mark = [], _decimal_mark([named for _, named in numbered])
    for line, named in numbered:
        try:
            rows.append(_row(named, decimal_mark))
        except InputError as error:
            raise InputError(f"{path}, line {line}: {error}") from None
        except ValueError as error:
            raise _damaged(path, line, error) from None
    return rows


def _damaged(path: Path, line: int, error: Exception) -> InputError:
    return InputError(
        f"{path}, line {line}: {first_line(error)}. The file is truncated or damaged; mend or remove that line."
    )


def _decimal_mark(rows: list[dict[str, str]]) -> str | None:
    """Return the decimal point or comma, if the file's numbers agree on which it is.

    The counts are consulted before the times.
    """
    other = {".": ",", ",": "."}
    for columns in (_COLUMNS[:3], ["seconds"]):
        marks = set()
        for name, cell in ((name, row[name]) for row in rows for name in columns):
            found = re.findall(r"[.,]", cell)
            if found and not (re.fullmatch(_GROUPED, cell) and len(set(found)) == 1):
                marks.add(found[-1])
            elif len(found) > 1 or (found and name != "seconds" and not cell.endswith("000")):
                marks.add(other[found[0]])
        if marks:
            return marks.pop() if len(marks) == 1 else None
    return None


def _header(path: Path, lines: list[str]) -> CsvHeader:
    if header := csv_header(lines, lambda names: set(names).issuperset(_COLUMNS)):
        return header
    found = next(line for line in lines if line.strip()).strip()[:60]
    raise InputError(f"{path} is not a sinter CSV file: expected the columns {', '.join(_COLUMNS)}, found {found!r}.")


def _row(cells: dict[str, str], decimal_mark: str | None) -> sinter.TaskStats:
    shots, errors, discards = (_count(name, cells[name], decimal_mark) for name in _COLUMNS[:3])
    if errors + discards > shots:
        raise ValueError(f"{errors} errors and {discards} discards are more than the {shots} shots")
    custom = _json("custom_counts", cells.get("custom_counts") or "{}")
    if not isinstance(custom, dict) or not all(isinstance(value, int) and value >= 0 for value in custom.values()):
        raise ValueError("custom_counts does not hold counts")
    try:
        seconds = abs(float(cells["seconds"].replace(",", ".")))
    except ValueError:
        seconds = 0.0  # No report uses the time.
    return sinter.TaskStats(
        strong_id=cells["strong_id"],
        decoder=cells["decoder"],
        json_metadata=_json("json_metadata", cells["json_metadata"]),
        shots=shots,
        errors=errors,
        discards=discards,
        seconds=seconds if seconds < float("inf") else 0.0,
        custom_counts=Counter(custom),
    )


def _count(name: str, text: str, decimal_mark: str | None) -> int:
    if decimal_mark:
        text = re.sub(rf"(?<=\d)[{decimal_mark}]0*$", "", text)
    elif re.fullmatch(r"[1-9]\d{0,2}[.,]000", text):
        raise InputError(
            f"{name} is {text}, which is ambiguous: {text[:-4]} or {text[:-4]}000. Save the counts as plain digits."
        )
    if re.fullmatch(_GROUPED, text) and not (decimal_mark and decimal_mark in text):
        return int(re.sub(r"\D", "", text))
    if re.fullmatch(r"\+?\d+([.,]0*)?|\d+([.,]\d+)?[eE]\+?\d{1,2}", text):
        return round(float(text.replace(",", ".")))
    raise ValueError(f"expected a count of {name}, found {text[:20]!r}")


def _json(name: str, text: str) -> object:
    try:
        return json.loads(text)
    except ValueError:
        raise ValueError(f"expected JSON in {name}, found {text[:40]!r}") from None
