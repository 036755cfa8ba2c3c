"""Reading users' circuits and detector error models, with limits that keep a mistake from filling the memory."""

from pathlib import Path
from typing import Any

import stim

from hhqec.base.errors import InputError, check_type, first_line
from hhqec.base.files import read_text
from hhqec.base.progress import say
from hhqec.problems.faults import Symptom, merged_faults, written_errors

MAX_REPEATS = 10_000
MAX_DETECTORS = 200_000
MAX_OBSERVABLES = 1_000
MAX_FAULTS = 5_000_000
_SLOW_DETECTORS = 15_000


def read_circuit(source: stim.Circuit | str | Path) -> stim.Circuit:
    return _read(source, stim.Circuit, "Stim circuit", "Give a .stim file as circuit=, or a .dem file as dem=.")


def read_dem(source: stim.DetectorErrorModel | str | Path) -> stim.DetectorErrorModel:
    hint = "Give a .dem file as dem=, or a .stim file as circuit=."
    dem = _read(source, stim.DetectorErrorModel, "detector error model", hint)
    if dem.num_errors > MAX_FAULTS:
        raise InputError(f"The model has {dem.num_errors:,} faults; the limit is {MAX_FAULTS:,}. Use fewer rounds.")
    return dem


def circuit_dem(circuit: stim.Circuit, name: str) -> stim.DetectorErrorModel:
    """Return the circuit's detector error model, with Stim's decomposition of each fault that has one."""
    if circuit.num_detectors > _SLOW_DETECTORS:
        say(f"Working out the faults of {circuit.num_detectors:,} detectors. That can take a minute.")
    try:
        whole = circuit.detector_error_model(approximate_disjoint_errors=True)
    except (ValueError, IndexError) as error:
        raise InputError(
            f"{name} has no detector error model: {first_line(error)}. `stim analyze_errors` shows where."
        ) from None
    try:
        decomposed = circuit.detector_error_model(
            decompose_errors=True, ignore_decomposition_failures=True, approximate_disjoint_errors=True
        )
    except (ValueError, IndexError):
        return whole  # Stim gives up on faults of many detectors.
    # Stim's decomposition confuses two faults of one channel that differ only in their observables.
    return decomposed if _logical_symptoms(read_dem(whole)) == _logical_symptoms(decomposed) else whole


def _logical_symptoms(dem: stim.DetectorErrorModel) -> set[Symptom]:
    """Return the symptoms of those faults that flip an observable."""
    lines = [line for line in str(dem.flattened().without_tags()).splitlines() if " L" in line]
    count = dem.num_detectors
    faults = merged_faults(written_errors(stim.DetectorErrorModel("\n".join([*lines, f"detector D{count - 1}"]))))
    return {symptom for symptom in faults if symptom[-1] >= count}


def exact_text(circuit: stim.Circuit) -> str:
    """Write the circuit with every digit of its probabilities. Stim's own text keeps only six."""
    lines = []
    for item in circuit.without_tags():
        if isinstance(item, stim.CircuitRepeatBlock):
            lines += [f"REPEAT {item.repeat_count} {{", exact_text(item.body_copy()), "}"]
        elif arguments := item.gate_args_copy():
            lines.append(f"{item.name}({','.join(map(repr, arguments))}){str(item).partition(')')[2]}")
        else:
            lines.append(str(item))
    return "\n".join(lines)


def unmeasured_observables(circuit: stim.Circuit) -> set[int]:
    """Return the observables that have Pauli targets. A simulator knows their flips, but no measurement holds them."""
    found: set[int] = set()
    for item in circuit:
        if isinstance(item, stim.CircuitRepeatBlock):
            found |= unmeasured_observables(item.body_copy())
        elif item.name == "OBSERVABLE_INCLUDE" and any(t.pauli_type != "I" for t in item.targets_copy()):
            found.add(int(item.gate_args_copy()[0]))
    return found


def _read(source: Any, kind: Any, noun: str, hint: str) -> Any:
    if isinstance(source, kind):
        name, parsed = f"The {noun}", source
    else:
        check_type(f"The {noun}", source, (str, Path), f"a stim.{kind.__name__} or a path")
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
    """Return how often the most repeated instruction runs, counting nested REPEAT blocks."""
    blocks = (item for item in block if isinstance(item, stim.CircuitRepeatBlock | stim.DemRepeatBlock))
    return max((item.repeat_count * _repeats(item.body_copy()) for item in blocks), default=1)
