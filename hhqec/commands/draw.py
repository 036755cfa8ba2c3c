"""hhqec draw."""

from dataclasses import dataclass, field
from pathlib import Path

import torch

from hhqec.codes.heavy_hex import HeavyHexCode
from hhqec.commands.application import Application
from hhqec.errors import InputError
from hhqec.reports.lattice import lattice_figure
from hhqec.reports.plots import save_figure
from hhqec.runs.settings import Invocation


@dataclass(frozen=True)
class DrawSettings:
    d: int = 5
    pauli: str = "X"
    error: list[int] = field(default_factory=lambda: [3, 6, 7])
    out: str = "lattice.png"


def main(words: list[str]) -> None:
    Application("draw", DrawSettings, words).run(_draw)


def _draw(settings: DrawSettings, _: Invocation) -> None:
    code, out = HeavyHexCode(settings.d), Path(settings.out)
    if not all(0 <= qubit < code.d**2 for qubit in settings.error):
        raise InputError(
            f"error={settings.error} is not a list of data qubits. Give indices from 0 to {code.d**2 - 1}, as in [0,4]."
        )
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"out={out} is not the name of a picture. End it in .png, .pdf or .svg.")
    error = torch.zeros(code.d**2, dtype=torch.uint8)
    error[settings.error] = 1
    save_figure(lattice_figure(code, error, settings.pauli.upper()), out)
    print(f"Wrote {out}")
