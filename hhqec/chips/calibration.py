"""Reading a chip from any form of its calibration: the platform's CSV, the properties JSON, or a Qiskit object."""

import json
import re
from collections import defaultdict
from pathlib import Path
from typing import Any

from hhqec.base.errors import InputError, first_line
from hhqec.base.files import read_text
from hhqec.chips.calibration_csv import SECONDS, chip_from_csv
from hhqec.chips.chip import TWO_QUBIT_GATES, Chip, Figures, Pair

_QUBIT_PROPERTIES = {
    "T1": "t1",
    "T2": "t2",
    "readout_error": "readout_error",
    "readout_length": "readout_time",
    "operational": "operational",
    "prob_meas0_prep1": "one_error",
    "prob_meas1_prep0": "zero_error",
}
# The figures that each one-qubit instruction gives with its error and its duration.
_INSTRUCTIONS = {
    "sx": ("gate_error", "gate_time"),
    "measure": ("readout_error", "readout_time"),
    "reset": ("", "reset_time"),
    "measure_2": ("mid_readout_error", "mid_readout_time"),
    "reset_2": ("", "mid_reset_time"),
}
# An invented chip, which `experiments/example_chip.py` writes.
_EXAMPLE = Path(__file__).with_name("example.csv")
_FIX = "Give the calibration CSV of IBM's platform, a backend's properties as JSON, or example for an invented chip."


def read_chip(source: Any) -> Chip:
    """Read a chip from a file's path, from the name "example", or from a Qiskit backend, target or properties."""
    source = _EXAMPLE if isinstance(source, str) and source == "example" else source
    is_path = isinstance(source, str | Path)
    text = read_text(source) if is_path else ""
    try:
        if not is_path:
            return _from_object(source)
        name = re.sub(r"_calibrations.*|^props_", "", Path(source).stem)
        return _from_properties(json.loads(text), name) if text.lstrip()[:1] == "{" else chip_from_csv(text, name)
    except InputError as error:
        reason = str(error)
    except (ValueError, LookupError, TypeError, AttributeError, OverflowError, RecursionError) as error:
        reason = f"It is damaged, or of another kind ({type(error).__name__}: {first_line(error)})"
    raise InputError(f"Cannot use {source if is_path else 'the calibration'}. {reason}. {_FIX}")


def _from_object(source: Any) -> Chip:
    if hasattr(source, "target"):
        return _from_target(source.target, source.name.removeprefix("fake_"))
    if hasattr(source, "qubit_properties"):
        return _from_target(source, "chip")
    if hasattr(source, "to_dict") or isinstance(source, dict):
        return _from_properties(source if isinstance(source, dict) else source.to_dict(), "chip")
    raise InputError(f"It is of type {type(source).__name__}, and neither a path nor a Qiskit backend or target")


def _from_properties(properties: dict[str, Any], name: str) -> Chip:
    if not {"qubits", "gates"} <= properties.keys():
        raise InputError("It has no lists of qubits and gates")
    qubits: dict[int, Figures] = {}
    for index, entries in enumerate(properties["qubits"]):
        values = _values(entries)
        qubits[index] = {key: values.get(written) for written, key in _QUBIT_PROPERTIES.items()}
    by_gate: dict[str, dict[Pair, Figures]] = defaultdict(dict)
    for gate in properties["gates"]:
        values, targets = _values(gate["parameters"]), gate["qubits"]
        error = 1.0 if values.get("operational") == 0 else values.get("gate_error")
        if gate["gate"] in _INSTRUCTIONS:
            _add(qubits[targets[0]], gate["gate"], error, values.get("gate_length"))
        elif gate["gate"] in TWO_QUBIT_GATES:
            by_gate[gate["gate"]][targets[0], targets[1]] = {"error": error, "coupler_time": values.get("gate_length")}
    # Older files list neither the reset nor the measurement.
    listed = {gate["gate"] for gate in properties["gates"]}
    has_reset = "reset" in listed if listed & {"reset", "measure"} else None
    return Chip.from_figures(str(properties.get("backend_name") or name), qubits, by_gate, has_reset)


def _from_target(target: Any, name: str) -> Chip:
    qubits: dict[int, Figures] = {
        index: {"t1": getattr(times, "t1", None), "t2": getattr(times, "t2", None)}
        for index, times in enumerate(target.qubit_properties or [None] * target.num_qubits)
    }
    by_gate: dict[str, dict[Pair, Figures]] = defaultdict(dict)
    for gate in target.operation_names:
        for targets, figures in target[gate].items():
            if targets and figures and gate in _INSTRUCTIONS:
                _add(qubits[targets[0]], gate, figures.error, figures.duration)
            elif targets and figures and gate in TWO_QUBIT_GATES:
                by_gate[gate][targets] = {"error": figures.error, "coupler_time": figures.duration}
    return Chip.from_figures(name, qubits, by_gate, "reset" in target.operation_names)


def _values(entries: list[dict[str, Any]]) -> Figures:
    return {
        entry["name"]: float(entry["value"]) * SECONDS.get(entry.get("unit", ""), 1.0)
        for entry in entries
        if entry.get("value") is not None
    }


def _add(figures: Figures, instruction: str, error: float | None, duration: float | None) -> None:
    for key, value in zip(_INSTRUCTIONS[instruction], (error, duration), strict=True):
        if key and figures.get(key) is None:
            figures[key] = value
