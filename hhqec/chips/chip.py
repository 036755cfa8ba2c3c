"""A chip's qubits and couplers, with stand-ins for the figures that its calibration lacks. Times are in seconds."""

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from hhqec.base.errors import InputError
from hhqec.base.files import digest

Pair = tuple[int, int]
# A qubit's or a coupler's figures as a calibration gives them. One that is missing is None, or has no key.
Figures = dict[str, float | None]
TWO_QUBIT_GATES = ("cz", "ecr", "cx")

# A gate or a read-out with this error, or more, carries nothing.
_DEAD = 0.5
# A missing rate is taken to be as bad as the worst tenth of the chip, so that it flatters no placement.
_WORST_SHARE = 0.1
# Stored runs are known by this many of a qubit's figures.
_NAMING_FIGURES = 8
_NAMES = {
    "t1": "T1",
    "t2": "T2",
    "gate_error": "one-qubit gate error",
    "readout_error": "read-out error",
    "gate_time": "one-qubit gate time",
    "readout_time": "read-out time",
    "coupler_time": "two-qubit gate time",
}
# For Heron chips, which have CZ, and for the earlier ones.
_USUAL_TIMES = {"gate_time": (32e-9, 60e-9), "readout_time": (2200e-9, 1300e-9), "coupler_time": (68e-9, 533e-9)}


class Qubit(NamedTuple):
    """A qubit's figures.

    Those that start with `mid_` are of `measure_2` and `reset_2`, and None where it lacks these.
    """

    t1: float
    t2: float
    gate_error: float
    readout_error: float
    gate_time: float
    readout_time: float
    reset_time: float
    operational: bool
    mid_readout_error: float | None = None
    mid_readout_time: float | None = None
    mid_reset_time: float | None = None
    # The chance of reading a prepared 1 as 0, over twice the mean error. None where the calibration does not say.
    decay_share: float | None = None

    @property
    def dead(self) -> bool:
        return not self.operational or max(self.gate_error, self.readout_error) >= _DEAD


class Coupler(NamedTuple):
    """The two-qubit gate between two qubits: its error, its duration, and which of `TWO_QUBIT_GATES` it is."""

    error: float
    time: float
    gate: str

    @property
    def dead(self) -> bool:
        return self.error >= _DEAD


@dataclass(frozen=True)
class Chip:
    """A chip's qubits and couplers. Errors are average infidelities, as IBM gives them.

    Attributes:
        gate: the two-qubit gate that most couplers have.
        couplers: by (control, target), in each direction in which the chip has a gate.
        has_reset: whether it has the plain reset. None where the calibration does not say.
        stand_ins: each remark on a missing or impossible figure, with the qubits or couplers that it applies to.
    """

    name: str
    gate: str
    qubits: dict[int, Qubit]
    couplers: dict[Pair, Coupler]
    stand_ins: dict[str, list[tuple[int, ...]]]
    has_reset: bool | None = None

    @staticmethod
    def from_figures(
        name: str,
        qubits: Mapping[int, Figures],
        by_gate: Mapping[str, Mapping[Pair, Figures]],
        has_reset: bool | None = None,
    ) -> "Chip":
        """Make a chip from a calibration's figures.

        A qubit's keys are the fields of `Qubit`. A coupler has `coupler_time` and, unless it is dead, `error`.

        Where a coupler has several gates, a working one is taken, and of those the one that the most couplers have.
        """
        commonest = sorted(TWO_QUBIT_GATES, key=lambda gate: -len(by_gate.get(gate, ())))
        offers = [
            (pair, gate) for gate in commonest for pair in by_gate.get(gate, ()) if len(qubits.keys() & pair) == 2
        ]
        gates: dict[Pair, str] = {}
        for pair, gate in sorted(offers, key=lambda offer: _lacks_error(by_gate[offer[1]][offer[0]])):
            gates.setdefault(pair, gate)
        couplers = {pair: by_gate[gate][pair] for pair, gate in gates.items()}
        if not any(figures.get("error") is not None for figures in couplers.values()):
            raise InputError("It has no error of a CZ, ECR or CX gate")
        filler = _Filler(commonest[0], {(index,): figures for index, figures in qubits.items()} | dict(couplers))
        return Chip(
            name,
            commonest[0],
            {index: filler.qubit(index) for index in sorted(qubits)},
            {pair: filler.coupler(pair, gates[pair]) for pair in sorted(couplers)},
            dict(filler.stand_ins),
            has_reset,
        )

    @property
    def is_square(self) -> bool:
        """Whether some qubit has four neighbours, which none of a heavy-hexagon chip has."""
        return bool(np.bincount(np.ravel(self.links)).max() > 3)

    @property
    def links(self) -> list[Pair]:
        """Each coupler once, with the lower qubit first."""
        return sorted({(min(pair), max(pair)) for pair in self.couplers})

    @property
    def fingerprint(self) -> str:
        """A hash that tells two calibrations apart, to the digits that a spreadsheet keeps."""
        parts: list[Any] = [(index, qubit[:_NAMING_FIGURES]) for index, qubit in self.qubits.items()]
        parts += [(pair, (coupler.error, coupler.time)) for pair, coupler in self.couplers.items()]
        return digest([(key, [f"{value:.5e}" for value in figures]) for key, figures in parts])[:8]

    def direction(self, control: int, target: int) -> Pair:
        """Return the two qubits in an order that the chip's gate takes: a working one, if possible the one given."""
        known = [pair for pair in ((control, target), (target, control)) if pair in self.couplers]
        return min(known, key=lambda pair: self.couplers[pair].dead)

    def coupler(self, a: int, b: int) -> Coupler:
        return self.couplers[self.direction(a, b)]

    def remarks_on(self, qubits: Collection[int]) -> list[str]:
        """Return a remark for each missing figure that an experiment on these qubits relies on."""
        remarks = []
        for remark, parts in self.stand_ins.items():
            used = [part for part in parts if all(qubit in qubits for qubit in part)]
            names = list(dict.fromkeys("-".join(map(str, sorted(part))) for part in used))
            if len(names) >= len(qubits):
                remarks.append(f"{remark}.")
            elif names:
                remarks.append(f"{remark}, on {'qubit' if len(used[0]) == 1 else 'coupler'} {', '.join(names)}.")
        return remarks


def _lacks_error(figures: Figures) -> bool:
    error = figures.get("error")
    return error is None or not error < _DEAD


class _Filler:
    """Completes the figures of each qubit and coupler, and records what stood in."""

    def __init__(self, gate: str, parts: Mapping[Any, Figures]) -> None:
        self._gate, self._parts = gate, parts
        self.stand_ins: dict[str, list[tuple[int, ...]]] = defaultdict(list)

    def qubit(self, index: int) -> Qubit:
        part = (index,)
        t1, t2, gate_error, readout_error, gate_time, readout_time = (self._figure(part, k) for k in Qubit._fields[:6])
        if t2 > 2 * t1:
            self.stand_ins["T2 is above its bound, so 2 T1 stands in"].append(part)
        reset_time = self._given(part, "reset_time")
        if reset_time is None:
            self.stand_ins["There is no reset time, so that of a read-out and a gate stands in"].append(part)
            reset_time = readout_time + gate_time
        operational = self._parts[part].get("operational") != 0
        plain = Qubit(t1, min(t2, 2 * t1), gate_error, readout_error, gate_time, readout_time, reset_time, operational)
        mid_error, mid_time, mid_reset = (self._given(part, key) for key in Qubit._fields[8:11])
        if mid_error is not None and mid_time is None:
            self.stand_ins["measure_2 has no time, so that of a plain read-out stands in"].append(part)
        from_one, from_zero = (self._given(part, key) for key in ("one_error", "zero_error"))
        return plain._replace(
            mid_readout_error=mid_error,
            mid_readout_time=None if mid_error is None else mid_time or readout_time,
            mid_reset_time=mid_reset,
            decay_share=None if from_one is None or not from_zero else from_one / (from_one + from_zero),
        )

    def coupler(self, pair: Pair, gate: str) -> Coupler:
        error = self._given(pair, "error")
        return Coupler(1.0 if error is None else error, self._figure(pair, "coupler_time"), gate)

    def _given(self, part: tuple[int, ...], key: str) -> float | None:
        value = self._parts[part].get(key)
        if value is None or math.isnan(value) or (value == 0 and key in ("t1", "t2")):
            return None
        if not 0 <= value <= (1 if key.endswith("error") else 1e6):
            raise InputError(f"It gives {'-'.join(map(str, part))} the impossible {_NAMES.get(key, key)} {value:g}")
        return value

    def _figure(self, part: tuple[int, ...], key: str) -> float:
        if (value := self._given(part, key)) is not None:
            return value
        others = [value for other in self._parts if (value := self._given(other, key)) is not None and value != 1]
        if key in _USUAL_TIMES:
            value = float(np.median(others)) if others else _USUAL_TIMES[key][self._gate != "cz"]
            source = f"{'the median' if others else 'a usual one'}, {value * 1e9:.0f} ns,"
        elif not others:
            raise InputError(f"It has no {_NAMES[key]} for any qubit")
        else:
            is_time = key in ("t1", "t2")
            value = float(np.quantile(others, _WORST_SHARE if is_time else 1 - _WORST_SHARE))
            source = f"that of the chip's worst tenth, {f'{value * 1e6:.0f} us' if is_time else f'{value:.2g}'},"
        self.stand_ins[f"The {_NAMES[key]} is missing, so {source} stands in"].append(part)
        return value
