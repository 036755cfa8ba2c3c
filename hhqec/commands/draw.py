"""hhqec draw."""

from pathlib import Path

import torch

from hhqec.codes.heavy_hex import HeavyHexCode
from hhqec.commands.arguments import parse
from hhqec.errors import InputError
from hhqec.reports.lattice import lattice_figure
from hhqec.reports.plots import save_figure


def main(arguments: list[str]) -> None:
    (job,) = parse("draw", arguments)
    code, out, qubits = HeavyHexCode(job.need("d", int)), Path(job.need("out", str)), job.raw("error")
    if not isinstance(qubits, list) or not all(type(qubit) is int and 0 <= qubit < code.d**2 for qubit in qubits):
        raise InputError(
            f"error={qubits} is not a list of data qubits. Give indices from 0 to {code.d**2 - 1}, as in [0,4]."
        )
    if out.suffix.lower() not in (".png", ".pdf", ".svg"):
        raise InputError(f"out={out} is not the name of a picture. End it in .png, .pdf or .svg.")
    error = torch.zeros(code.d**2, dtype=torch.uint8)
    error[qubits] = 1
    save_figure(lattice_figure(code, error, job.need("pauli", str).upper()), out)
    print(f"Wrote {out}")
