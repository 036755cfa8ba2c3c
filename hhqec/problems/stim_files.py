"""Reading users' circuits and detector error models, with limits that keep a mistake from filling the memory."""

from pathlib import Path
from typing import Any

import stim

from hhqec.errors import InputError, first_line
from hhqec.files import read_text

MAX_REPEATS = 10_000
MAX_DETECTORS = 200_000
MAX_OBSERVABLES = 1_000
MAX_FAULTS = 5_000_000


def read_circuit(source: stim.Circuit | str | Path) -> stim.Circuit:
    return _read(source, stim.Circuit, "Stim circuit", "Give a .stim file as circuit=, or a .dem file as dem=.")


def read_dem(source: stim.DetectorErrorModel | str | Path) -> stim.DetectorErrorModel:
    hint = "Give a .dem file as dem=, or a .stim file as circuit=."
    dem = _read(source, stim.DetectorErrorModel, "detector error model", hint)
    if dem.num_errors > MAX_FAULTS:
        raise InputError(f"The model has {dem.num_errors:,} faults; the limit is {MAX_FAULTS:,}. Use fewer rounds.")
    return dem


def circuit_dem(circuit: stim.Circuit, name: str) -> stim.DetectorErrorModel:
    """The circuit's model, with Stim's decomposition of each fault that has one."""
    try:
        return circuit.detector_error_model(
            decompose_errors=True, ignore_decomposition_failures=True, approximate_disjoint_errors=True
        )
    except (ValueError, IndexError):
        pass  # Stim gives up decomposing faults of many detectors. Any other cause comes up again below.
    try:
        return circuit.detector_error_model(approximate_disjoint_errors=True)
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{name} has no detector error model: {first_line(error)}. `stim analyze_errors` shows where."
        ) from None


def _read(source: Any, kind: Any, noun: str, hint: str) -> Any:
    if isinstance(source, kind):
        name, parsed = f"The {noun}", source
    else:
        name, text = str(source), read_text(source)
        try:
            if "\0" in text:
                raise ValueError("it is a binary file")
            parsed = kind(text.replace("\xa0", " ") + "\n")
        except (ValueError, IndexError) as error:
            raise InputError(f"{name} is not a {noun}: {first_line(error)}. {hint}") from None
    for what, count, most in (
        ("repeats of a block", _repeats(parsed), MAX_REPEATS),
        ("detectors", parsed.num_detectors, MAX_DETECTORS),
        ("observables", parsed.num_observables, MAX_OBSERVABLES),
    ):
        if count == 0:
            raise InputError(f"{name} has no {what}. Decoding needs at least one detector and one observable.")
        if count > most:
            raise InputError(f"{name} has {count:,} {what}; the limit is {most:,}. Use a smaller experiment.")
    return parsed


def _repeats(block: Any) -> int:
    """How often the most repeated instruction runs, nested REPEAT blocks included."""
    blocks = (item for item in block if isinstance(item, stim.CircuitRepeatBlock | stim.DemRepeatBlock))
    return max((item.repeat_count * _repeats(item.body_copy()) for item in blocks), default=1)
