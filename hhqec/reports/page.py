"""report.html: one file, with no script and no link to anything else."""

import base64
from html import escape

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1a1a1a; background: white; max-width: 72em; margin: 2em auto;
       padding: 0 1em; overflow-wrap: anywhere }
h2 { margin-top: 2em; border-bottom: 1px solid #ccc }
img { max-width: 100%; max-height: 60em }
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
    "do not cross where they have saturated."
)


def page(notes: list[str], sections: list[str]) -> str:
    return (
        '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
        '<meta name="viewport" content="width=device-width, initial-scale=1">'
        f"<title>hhqec report</title><style>{_STYLE}</style></head><body>\n"
        f"<h1>Threshold report</h1><p>{_METHOD}</p>{_notes(notes)}\n{''.join(sections)}</body></html>\n"
    )


def section(title: str, notes: list[str], png: bytes, thresholds: list[list[str]], points: list[list[str]]) -> str:
    picture = (
        f'<img alt="Error rates for {escape(title)}" src="data:image/png;base64,{base64.b64encode(png).decode()}">'
    )
    details = f"<details><summary>The {len(points) - 1} points</summary>{_table(points)}</details>"
    return f"<h2>{escape(title)}</h2>{_notes(notes)}{picture}{_table(thresholds)}{details}\n"


def _notes(notes: list[str]) -> str:
    return "".join(f'<p class="note">{escape(note)}</p>' for note in notes)


def _table(lines: list[list[str]]) -> str:
    tags = ["th"] + ["td"] * (len(lines) - 1)
    rows = ("".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in line) for tag, line in zip(tags, lines, strict=True))
    return f'<div class="table"><table>{"".join(f"<tr>{row}</tr>" for row in rows)}</table></div>'
