"""The built-in problems, by name."""

import re
from dataclasses import asdict

from hhqec.base.errors import InputError, check_at_least, check_choice, check_probability
from hhqec.base.typed import converted
from hhqec.codes.heavy_hex import HeavyHexCode
from hhqec.codes.lattice import Lattice
from hhqec.codes.memory import DETECTORS, SCHEDULES, memory_circuit, schedule_of
from hhqec.codes.writer import CircuitNoise
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.pauli_channels import BIASES, OWN_KEYS, PAULIS
from hhqec.problems.problem import Problem
from hhqec.problems.stim_files import MAX_REPEATS, circuit_dem, read_circuit, read_dem

PAPER_STEPS = 11
_CYCLE_KEYS = ("steps", "p_stabilizer", "p_measure")
# These name a circuit only where they differ from their defaults.
CIRCUIT_OPTIONS = {"detectors": DETECTORS[0], "schedule": SCHEDULES[0], "resets": True}
_KEYS = {noise: (*_CYCLE_KEYS, *OWN_KEYS.get(noise, ())) for noise in PAULIS} | {
    "phenomenological": (*_CYCLE_KEYS, "rounds", "channel", *BIASES, "p_phase"),
    "circuit": ("rounds", "basis", *CIRCUIT_OPTIONS, "p_gate1", "p_gate2", "p_idle", "p_reset", "p_measure"),
}
NOISES = tuple(_KEYS)


def make_problem(noise: str, *, d: int, p: float, **options: float | str | None) -> Problem:
    """Make a built-in problem.

    The `options` are `rounds`, `basis`, `schedule`, `resets`, `detectors` and the keys under `noise.`. One that is None
    keeps its default. `rounds` may follow the distance, as "3d" or "2d+1".

    >>> make_problem("depolarizing", d=5, p=0.005).num_detectors
    16
    """
    check_choice("noise", str(noise), _KEYS)
    given = {key: value for key, value in options.items() if value is not None}
    for key in given.keys() - _KEYS[noise]:
        raise InputError(f"{key} does not apply to noise={noise}, which takes: {', '.join(_KEYS[noise])}.")
    d, p = converted("d", d, int), converted("p", p, float)
    check_probability("p", p)
    rates = {key: converted(f"noise.{key}", value, float) for key, value in given.items() if key.startswith("p_")}
    for key, value in rates.items():
        check_probability(f"noise.{key}", value)
    code = HeavyHexCode(d)
    rounds, steps = rounds_of(given.get("rounds"), d), converted("noise.steps", given.get("steps", PAPER_STEPS), int)
    check_at_least(1, **{"noise.steps": steps})
    if noise == "circuit":
        return _circuit_problem(code, p, rounds, given, rates)
    repeated = noise == "phenomenological"
    channel = str(given.get("channel", "bitflip")) if repeated else noise
    check_choice("noise.channel", channel, PAULIS)
    rates = dict.fromkeys(("p_stabilizer", "p_measure"), p if repeated else 0.0) | rates
    cycle = CodeProblem(channel, d=d, p=p, steps=steps, **rates | _own_settings(channel, p, given))
    return cycle.repeated(rounds) if repeated else cycle


def _own_settings(channel: str, p: float, given: dict[str, float | str]) -> dict[str, float]:
    """Return the keys that only this channel takes, with their defaults where they were not given."""
    defaults = dict.fromkeys(BIASES, 1.0) | {"p_phase": p}
    for key in sorted(given.keys() & defaults.keys() - set(OWN_KEYS.get(channel, ()))):
        raise InputError(f"noise.{key} does not apply to noise.channel={channel}. Remove it.")
    own = {key: converted(f"noise.{key}", given.get(key, defaults[key]), float) for key in OWN_KEYS.get(channel, ())}
    check_at_least(0, **{f"noise.{key}": value for key, value in own.items()})
    return own


def rounds_of(written: float | str | None, d: int) -> int:
    """Return the number of rounds, which may be written as a multiple of d, and is d by default."""
    rounds = d if written is None else _count(written, d)
    check_at_least(1, rounds=rounds)
    if rounds > MAX_REPEATS:
        raise InputError(f"rounds={rounds} is past the limit of {MAX_REPEATS:,}. Use fewer rounds.")
    return rounds


def _count(rounds: float | str, d: int) -> int:
    if not isinstance(rounds, str):
        return converted("rounds", rounds, int)
    if rounds.isdecimal():
        return int(rounds)
    if not (match := re.fullmatch(r"(\d*)\*?d([+-]\d+)?", rounds.replace(" ", ""))):
        raise InputError(f"rounds={rounds} is not valid. Give a whole number, or a multiple of d such as 3d.")
    return int(match[1] or 1) * d + int(match[2] or 0)


def _circuit_problem(
    code: HeavyHexCode, p: float, rounds: int, given: dict[str, float | str], rates: dict[str, float]
) -> Problem:
    basis = str(given.get("basis", "Z")).upper()
    options = {key: converted(key, given.get(key, usual), type(usual)) for key, usual in CIRCUIT_OPTIONS.items()}
    schedule = schedule_of(options["schedule"], Lattice(code), basis, options["detectors"])
    if options["schedule"] != SCHEDULES[0]:
        del options["detectors"]  # These schedules use every parity anyway.
    noise = CircuitNoise(
        **{"p_gate1": p, "p_gate2": p, "p_idle": p, "p_reset": 2 * p / 3, "p_measure": 2 * p / 3} | rates
    )
    for key, value in asdict(noise).items():
        check_probability(f"noise.{key}" if key in rates else "p", value, most=0.75)
    circuit = read_circuit(memory_circuit(schedule, rounds=rounds, noise=noise, resets=options["resets"]))
    metadata = {"noise": "circuit", "d": code.d, "p": p, "rounds": rounds, "basis": basis, **rates}
    metadata |= {key: value for key, value in options.items() if value != CIRCUIT_OPTIONS[key]}
    return Problem(read_dem(circuit_dem(circuit, "The circuit")), metadata, circuit)
