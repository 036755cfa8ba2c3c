"""hhqec export."""

from pathlib import Path

from hhqec.commands.arguments import parse
from hhqec.decoders.loading import load_trained
from hhqec.decoders.onnx_export import export_onnx
from hhqec.errors import InputError


def main(arguments: list[str]) -> None:
    (job,) = parse("export", arguments)
    source, out = job.need("decoder", str), Path(job.need("out", str))
    if out.suffix.lower() != ".onnx":
        raise InputError(f"out={out} is not the name of an ONNX file. End it in .onnx.")
    print(f"{export_onnx(load_trained(source), out)}\nWrote {out}")
