"""report.html: one file, with no script and no link to anything else."""

import base64
from collections.abc import Sequence
from html import escape
from typing import NamedTuple

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 72em; margin: 2em auto;
       padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc }
img { display: block; max-width: 100%; margin: 1em 0 }
.table { overflow-x: auto; margin: 1em 0 }
table { border-collapse: collapse; font-variant-numeric: tabular-nums; overflow-wrap: normal }
th, td { padding: .2em .8em; text-align: left; border-bottom: 1px solid #e4e4e4 }
td:not(:last-child) { white-space: nowrap }
.note { background: #fff6dd; padding: .5em .8em }
summary { cursor: pointer }
"""
_METHOD = (
    "The logical error rate is the share of shots with any wrong observable. Bands are 95% intervals, widened to "
    "the spread of repeated trials. A crossing is where the curves of two distances meet; pseudo_step and "
    "pseudo_cycle are where a curve meets p and p_cycle. Their intervals come from a bootstrap over trials and "
    "shots, and leave out the error of interpolating between points. Nothing is extrapolated, and curves "
    "do not cross where they have saturated. The intervals of a ratio to the best baseline take the two decoders "
    "as independent, so they are too wide where both had the same shots."
)


class Picture(NamedTuple):
    description: str
    png: bytes


def page(notes: list[str], sections: list[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>hhqec report</title><style>{_STYLE}</style></head><body>\n"
        f"<h1>hhqec report</h1><p>{_METHOD}</p>{_notes(notes)}\n{''.join(sections)}</body></html>\n"
    )


def section(
    title: str, notes: list[str], pictures: list[Picture], thresholds: list[list[str]], points: list[list[str]]
) -> str:
    details = f"<details><summary>The {len(points) - 1} points</summary>{table_of(points)}</details>"
    return f"{picture_section(title, pictures, notes)}{table_of(thresholds)}{details}\n"


def picture_section(title: str, pictures: list[Picture], notes: Sequence[str] = ()) -> str:
    images = [
        f'<img alt="{escape(description)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
        for description, png in pictures
    ]
    return f"<h2>{escape(title)}</h2>{_notes(notes)}{''.join(images)}"


def _notes(notes: Sequence[str]) -> str:
    return "".join(f'<p class="note">{escape(note)}</p>' for note in notes)


def table_of(lines: list[list[str]]) -> str:
    tags = ["th"] + ["td"] * (len(lines) - 1)
    rows = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in line) for tag, line in zip(tags, lines, strict=True))
    return f'<div class="table"><table>{"".join(f"<tr>{row}</tr>" for row in rows)}</table></div>'
