"""An experiment on chosen qubits of a chip, with their noise."""

import math
from collections.abc import Sequence
from functools import cache
from typing import NamedTuple

import stim

from hhqec.chips.chip import Chip
from hhqec.chips.experiment import Experiment, Layer
from hhqec.chips.native import dressings, uses_reset_2

# From an average infidelity to the probability in Stim's depolarizing channel.
_ONE_QUBIT_FACTOR, _TWO_QUBIT_FACTOR = 1.5, 1.25
# Dead parts stop just short of pure chance, where a fault would have no weight.
_MOST_ONE_QUBIT, _MOST_TWO_QUBIT, _MOST_FLIP, _LEAST_MEMORY = 0.74, 0.93, 0.49, 0.01
# The pulses of the runtime's default sequence for decoupling, XX. It goes into waits of twice its length.
_ECHO = 2
# Each channel that is written here has one cause, which an error budget need not guess from its place.
KINDS_OF_CHANNELS = {"DEPOLARIZE1": "gate1", "PAULI_CHANNEL_1": "idle"}


class _Step(NamedTuple):
    """An operation with its noise.

    It takes `seconds`, and its own error already includes its qubits' decay for `busy` seconds.
    """

    lines: list[str]
    seconds: float
    busy: float


def noisy_circuit(experiment: Experiment, chip: Chip, placement: Sequence[int], scale: float) -> stim.Circuit:
    """Return the experiment with the chip's noise.

    `placement` has the chip's number for each of its qubits, and `scale` multiplies every rate.
    """
    noise = _Noise(experiment, chip, placement, scale)
    lines = [f"QUBIT_COORDS({x}, {y}) {placement[qubit]}" for qubit, (x, y) in experiment.coordinates.items()]
    layers = ("\n".join(noise.layer(layer)) for layer in experiment.layers)
    return stim.Circuit("\n".join([*lines, "\nTICK\n".join(layers)]))


class _Noise:
    def __init__(self, experiment: Experiment, chip: Chip, placement: Sequence[int], scale: float) -> None:
        self._experiment, self._chip, self._placement, self._scale = experiment, chip, placement, scale
        # Every round has the same steps and waits.
        self._step, self._idle = cache(self._new_step), cache(self._new_idle)

    def layer(self, layer: Layer) -> list[str]:
        """Write one layer with its noise.

        It lasts as long as its slowest operation, and each qubit idles for the rest of that time.
        """
        lines, seconds = [], 0.0
        busy, taken = dict.fromkeys(self._placement, 0.0), dict.fromkeys(self._placement, 0.0)
        is_mid = self._experiment.mid_circuit and layer is not self._experiment.layers[-1]
        for operation in layer:
            qubits = tuple(self._placement[qubit] for qubit in operation.qubits)
            step = self._step(operation.name, qubits, is_mid) if qubits else _Step([operation.name], 0, 0)
            lines += step.lines
            seconds = max(seconds, step.seconds)
            for qubit in qubits:
                busy[qubit] += step.busy
                taken[qubit] += step.seconds
        for qubit, spent in taken.items() if self._experiment.decoupling else ():
            lines += self._pulses(qubit, _ECHO * (seconds - spent >= 2 * _ECHO * self._chip.qubits[qubit].gate_time))
        return lines + [self._idle(qubit, seconds - spent) for qubit, spent in busy.items() if spent < seconds]

    def _new_step(self, name: str, qubits: tuple[int, ...], is_mid: bool) -> _Step:
        if len(qubits) == 2:
            return self._cnot(*qubits)
        qubit, figures = qubits[0], self._chip.qubits[qubits[0]]
        error, readout_time, reset_time = figures.readout_error, figures.readout_time, figures.reset_time
        if is_mid and figures.mid_readout_error is not None and figures.mid_readout_time:
            error, readout_time = figures.mid_readout_error, figures.mid_readout_time
        if uses_reset_2(self._chip, qubit, self._experiment):
            reset_time = figures.mid_reset_time or reset_time
        flip = min(self._scale * (error if figures.operational else 1), _MOST_FLIP)
        if name == "R":
            return _Step([f"R {qubit}", f"X_ERROR({flip}) {qubit}"], reset_time, reset_time)
        if name in ("M", "MX"):
            # A qubit also decays while it is read, which matters where no reset follows.
            turn = self._pulses(qubit, name == "MX")
            return _Step([*turn, f"{name}({flip}) {qubit}"], readout_time + len(turn) * figures.gate_time, 0)
        pulse = self._pulses(qubit, name != "Z")
        return _Step([f"{name} {qubit}", *pulse], len(pulse) * figures.gate_time, len(pulse) * figures.gate_time)

    def _cnot(self, control: int, target: int) -> _Step:
        coupler = self._chip.coupler(control, target)
        p = min(self._scale * _TWO_QUBIT_FACTOR * coupler.error, _MOST_TWO_QUBIT)
        lines, extra = [f"CX {control} {target}", f"DEPOLARIZE2({p}) {control} {target}"], 0.0
        for qubit, dressing in zip((control, target), dressings(self._chip, control, target), strict=True):
            lines += self._pulses(qubit, dressing.pulses)
            extra = max(extra, dressing.pulses * self._chip.qubits[qubit].gate_time)
        return _Step(lines, coupler.time + extra, coupler.time + extra)

    def _pulses(self, qubit: int, count: int) -> list[str]:
        p = min(self._scale * _ONE_QUBIT_FACTOR * count * self._chip.qubits[qubit].gate_error, _MOST_ONE_QUBIT)
        return [f"DEPOLARIZE1({p}) {qubit}"] if count else []

    def _new_idle(self, qubit: int, seconds: float) -> str:
        """Write a qubit's noise while it waits: the Pauli twirl of amplitude and phase damping."""
        figures = self._chip.qubits[qubit]
        kept, coherent = (max(math.exp(-self._scale * seconds / t), _LEAST_MEMORY) for t in (figures.t1, figures.t2))
        flip = (1 - kept) / 4
        return f"PAULI_CHANNEL_1({flip}, {flip}, {max((1 - coherent) / 2 - flip, 0.0)}) {qubit}"
