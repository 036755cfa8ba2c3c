"""hhqec draw."""

from dataclasses import dataclass, field, replace
from pathlib import Path

import torch
from matplotlib.figure import Figure

from hhqec.base.errors import InputError
from hhqec.codes.heavy_hex import HeavyHexCode
from hhqec.commands.application import Application
from hhqec.reports.chip import chip_figure
from hhqec.reports.lattice import lattice_figure
from hhqec.reports.plots import save_figure
from hhqec.runs.inputs import problem_on_chip, say_remarks
from hhqec.runs.settings import ChipKeys, Invocation

_LATTICE_DISTANCE = 5


@dataclass(frozen=True, kw_only=True)
class DrawSettings(ChipKeys):
    """`d` is 5 for the lattice, and 3 on a chip."""

    d: int | None = None  # type: ignore[assignment]
    pauli: str = "X"
    error: list[int] = field(default_factory=lambda: [3, 6, 7])
    out: str | None = None


def main(words: list[str]) -> None:
    Application("draw", DrawSettings, words).run(_draw)


def _draw(settings: DrawSettings, invocation: Invocation) -> None:
    out = Path(settings.out or ("chip.png" if settings.calibration else "lattice.png"))
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"out={out} is not the name of a picture. End it in .png, .pdf or .svg.")
    d = settings.d if settings.d is not None else ChipKeys.d if settings.calibration else _LATTICE_DISTANCE
    # The picture is how a user sees the dead parts, so it never refuses them.
    keys = replace(settings, d=d, allow_dead=settings.allow_dead or bool(settings.calibration))
    if on_chip := problem_on_chip(keys, invocation.typed):
        say_remarks(on_chip)
    save_figure(chip_figure(on_chip) if on_chip else _lattice(HeavyHexCode(d), settings), out)
    print(f"Wrote {out}")


def _lattice(code: HeavyHexCode, settings: DrawSettings) -> Figure:
    if not all(0 <= qubit < code.d**2 for qubit in settings.error):
        raise InputError(
            f"error={settings.error} is not a list of data qubits. Give indices from 0 to {code.d**2 - 1}, as in [0,4]."
        )
    error = torch.zeros(code.d**2, dtype=torch.uint8)
    error[settings.error] = 1
    return lattice_figure(code, error, settings.pauli.upper())
