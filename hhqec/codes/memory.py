"""The heavy-hexagon memory experiment as a Stim circuit, on any of the schedules."""

import stim

from hhqec.base.errors import check_choice
from hhqec.codes.flag_circuit import FlagSchedule
from hhqec.codes.lattice import Lattice, supports
from hhqec.codes.parallel_circuit import ParallelSchedule
from hhqec.codes.writer import CircuitNoise, CircuitWriter

Schedule = FlagSchedule | ParallelSchedule
SCHEDULES = ("flags", "parallel", "dynamic")
DETECTORS = ("stabilizers", "all")


def schedule_of(name: str, lattice: Lattice, basis: str, detectors: str = DETECTORS[0]) -> Schedule:
    """Return the schedule of this name. `detectors` matters only to the flag circuit, as the others use all."""
    check_choice("schedule", name, SCHEDULES)
    check_choice("basis", basis, ("X", "Z"))
    check_choice("detectors", detectors, DETECTORS)
    if name == "flags":
        return FlagSchedule(lattice, basis, every_parity=detectors == "all")
    return ParallelSchedule(lattice, basis, is_dynamic=name == "dynamic")


def memory_circuit(schedule: Schedule, *, rounds: int, noise: CircuitNoise, resets: bool = True) -> stim.Circuit:
    """Prepare the logical qubit in the schedule's basis, measure the gauges `rounds` times, and measure the data.

    Detector coordinates are (column, row, round). Without `resets`, a measured ancilla is left as it is.
    """
    lattice, basis, period = schedule.lattice, schedule.basis, schedule.period
    writer = CircuitWriter(lattice, noise, resets=resets)

    def write_rounds(start: int, stop: int) -> None:
        for time in range(start, stop):
            schedule.write_round(writer, time)
            writer.end_round()

    writer.prepare(basis)
    write_rounds(0, min(period, rounds))
    repeats = max(0, rounds // period - 1)
    writer.repeat(repeats, lambda: write_rounds(period, 2 * period))
    write_rounds((1 + repeats) * period, rounds)

    writer.measure({"data": lattice.data}, basis)
    for ancillas in schedule.final_checks():
        writer.final_detector(basis, ancillas)
    logical = lattice.code.logical_x if basis == "X" else lattice.code.logical_z
    writer.observable(supports(logical[None])[0])
    return writer.circuit if resets else writer.circuit.with_inlined_feedback()
