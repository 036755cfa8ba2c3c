"""hhqec export."""

from dataclasses import dataclass, field
from pathlib import Path

from hhqec.base.errors import InputError
from hhqec.commands.application import Application
from hhqec.decoders.onnx_export import export_onnx
from hhqec.loading.by_name import load_trained
from hhqec.runs.settings import Invocation, NetworkKeys


@dataclass(frozen=True)
class ExportSettings:
    decoder: str
    out: str
    model: NetworkKeys = field(default_factory=NetworkKeys)


def main(words: list[str]) -> None:
    Application("export", ExportSettings, words).run(_export)


def _export(settings: ExportSettings, _: Invocation) -> None:
    out = Path(settings.out)
    if out.suffix.lower() != ".onnx":
        raise InputError(f"out={out} is not the name of an ONNX file. End it in .onnx.")
    print(f"{export_onnx(load_trained(settings.decoder, network=settings.model._target_), out)}\nWrote {out}")
