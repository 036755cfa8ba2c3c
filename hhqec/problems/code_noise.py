"""The paper's noise: errors on the data qubits, and optionally on the syndrome, for one round or for several."""

from functools import cached_property, partial
from typing import Any

import numpy as np
import scipy.sparse
import stim
import torch
from torch import Tensor

from hhqec.base.errors import InputError, check_choice
from hhqec.codes import gf2
from hhqec.codes.heavy_hex import HeavyHexCode
from hhqec.codes.labels import METHODS, check_method, label
from hhqec.problems.channels import Noise
from hhqec.problems.faults import Symptom, combine, either, to_dem
from hhqec.problems.pauli_channels import PAULIS, cycle_channel
from hhqec.problems.problem import Labels, Problem, once_per_problem
from hhqec.problems.sampler import Sampler
from hhqec.problems.stim_files import read_dem

_TWIRLED = "noise=damping is an approximation: the Pauli twirl of amplitude and phase damping, not the channel itself."


class CodeProblem(Problem):
    """One cycle of the paper's noise, which has `steps` steps.

    An error has d*d bits for each Pauli type in `paulis`, X first and then Z. `own` has the keys that only this kind of
    noise takes.
    """

    def __init__(
        self, noise: str, *, d: int, p: float, steps: int, p_stabilizer: float, p_measure: float, **own: float
    ) -> None:
        self.code, self.paulis = HeavyHexCode(d), PAULIS[noise]
        self.channel, self.p_cycle = cycle_channel(noise, p, steps, own)
        self.syndrome_flip = either(p_stabilizer, p_measure)
        self.remarks = [_TWIRLED] * (noise == "damping")
        stabilizers = {"X": self.code.z_stabilizers, "Z": self.code.x_stabilizers}
        logicals = {"X": self.code.logical_z, "Z": self.code.logical_x}
        # Maps an error to its syndrome and then its observable flips: together, its gauge class.
        self.class_matrix = torch.cat(
            [torch.block_diag(*(rows[pauli] for pauli in self.paulis)) for rows in (stabilizers, logicals)]
        ).T.contiguous()
        observables = len(self.paulis)
        detectors = self.class_matrix.shape[1] - observables
        metadata = {"noise": noise, "d": self.code.d, "p": p, "p_cycle": self.p_cycle, "steps": steps}
        metadata |= {"p_stabilizer": p_stabilizer, "p_measure": p_measure, **own}
        flips: list[tuple[float, list[Symptom]]] = [
            (self.syndrome_flip, [(detector,)]) for detector in range(detectors)
        ]
        super().__init__(to_dem([*self._data_faults(), *flips], detectors, observables), metadata)

    @cached_property
    def noise(self) -> Noise:
        if self.channel.independent() is not None:
            return Noise(self.faults, [])
        noise = Noise({(k,): self.syndrome_flip for k in range(self.num_detectors) if self.syndrome_flip}, [])
        faults, qubits = self._data_faults(), self.code.d**2
        for qubit in range(qubits):
            noise.channels.append({combine(parts): p for p, parts in faults[qubit::qubits] if p})
        return noise

    def label(self, errors: Tensor, method: str) -> Tensor:
        parts = zip(errors.split(self.code.d**2, dim=1), self.paulis, strict=True)
        return torch.cat([label(self.code, part, pauli, method) for part, pauli in parts], dim=1)

    def correction(self, syndromes: Tensor, observables: Tensor) -> Tensor:
        """Return the representative of the gauge class that has these syndromes and observable flips."""
        return gf2.matmul(torch.cat([syndromes, observables], dim=1), self._class_representatives)

    def failures(self, residual: Tensor, *, lenient: bool) -> dict[str, np.ndarray]:
        """Return which shots fail under each count of docs/results.md, given each one's error plus its correction."""
        classes = gf2.matmul(residual, self.class_matrix).numpy().astype(bool)
        syndrome, logical = np.split(classes, [self.num_detectors], axis=1)
        failed: dict[str, Any] = {"strict": classes.any(1)}
        if lenient:
            failed["lenient"] = ~syndrome.any(1) & logical.any(1)
        if lenient and len(self.paulis) == 2:
            for k, part in enumerate(np.split(syndrome, [len(self.code.z_stabilizers)], axis=1)):
                failed[f"strict_{'xz'[k]}"] = part.any(1) | logical[:, k]
                failed[f"lenient_{'xz'[k]}"] = ~part.any(1) & logical[:, k]
        return failed

    def sampler(self, device: torch.device | str = "cpu", *, boost: float = 1.0, labels: Labels = None) -> Sampler:
        """Return a sampler that also gives labels.

        The errors and their representatives are linear in the faults, so both are sampled together with the detectors.
        """
        if not isinstance(labels, str) or labels == "faults":
            return super().sampler(device, boost=boost, labels=labels)
        check_labels(self, labels)
        errors, rates = self._single_errors()
        linear = self.label(errors, "reduce" if labels == "reduce" else "raw")
        data = torch.cat([gf2.matmul(errors, self.class_matrix), linear], dim=1)
        flips = scipy.sparse.vstack(
            [scipy.sparse.csr_matrix(data.numpy()), scipy.sparse.eye(self.num_detectors, data.shape[1])], format="csr"
        )
        qubits = 1 + np.arange(len(errors)) % self.code.d**2
        return Sampler(
            np.concatenate([rates, np.full(self.num_detectors, self.syndrome_flip)]),
            flips,
            detectors=self.num_detectors,
            observables=self.num_observables,
            device=device,
            boost=boost,
            channels=np.pad(qubits, (0, self.num_detectors)) if self.noise.channels else None,
            relabel=partial(self.label, method=labels) if labels in ("search", "rank") else None,
        )

    def repeated(self, rounds: int) -> Problem:
        """Return the problem of `rounds` noisy cycles and then a perfect syndrome.

        Each of its detectors compares two consecutive syndromes.
        """
        width, total = self.num_detectors, self.num_detectors * (rounds + 1)
        cycle = [
            (p, [tuple(k if k < width else total + k - width for k in part) for part in parts])
            for p, parts in self._data_faults()
        ]
        cycle += [(self.syndrome_flip, [(k, k + width)]) for k in range(width)]
        lines = [line for line in str(to_dem(cycle, total, self.num_observables)).splitlines() if "error" in line]
        layer = [f"detector({k}, 0) D{k}" for k in range(width)]
        last = f"logical_observable L{self.num_observables - 1}"
        text = [f"repeat {rounds} {{", *lines, *layer, f"shift_detectors(0, 1) {width}", "}", *layer, last]
        metadata: dict[str, Any] = {"noise": "phenomenological", "channel": self.metadata["noise"], "rounds": rounds}
        # A detector error model cannot hold errors that exclude each other.
        circuit = self._repeated_circuit(rounds) if self.noise.channels else None
        problem = Problem(read_dem(stim.DetectorErrorModel("\n".join(text))), self.metadata | metadata, circuit)
        problem.remarks = self.remarks
        return problem

    def _repeated_circuit(self, rounds: int) -> stim.Circuit:
        """Write the repeated cycles as a circuit.

        A noiseless spare qubit beside the code lets it measure both logical operators.
        """
        code, width, spare = self.code, self.num_detectors, self.code.d**2

        def product(pauli: str, operator: Tensor) -> str:
            return "*".join(f"{pauli}{qubit}" for qubit in np.flatnonzero(operator))

        checks = " ".join(
            [product("Z", row) for row in code.z_stabilizers] + [product("X", row) for row in code.x_stabilizers]
        )
        logicals = [f"MPP {product('Z', code.logical_z)}*Z{spare} {product('X', code.logical_x)}*X{spare}"]
        logicals += ["OBSERVABLE_INCLUDE(0) rec[-2]", "OBSERVABLE_INCLUDE(1) rec[-1]"]
        detectors = [f"DETECTOR({k}, 0) rec[{k - width}] rec[{k - 2 * width}]" for k in range(width)]
        errors = f"PAULI_CHANNEL_1({', '.join(map(repr, self.channel))}) {' '.join(map(str, range(spare)))}"
        cycle = [errors, f"MPP({self.syndrome_flip!r}) {checks}", *detectors, "SHIFT_COORDS(0, 1)"]
        lines = [*logicals, f"MPP {checks}", f"REPEAT {rounds} {{", *cycle, "}", f"MPP {checks}", *detectors, *logicals]
        return stim.Circuit("\n".join(lines))

    @cached_property
    def _class_representatives(self) -> Tensor:
        return self.label(gf2.right_inverse(self.class_matrix.T), "reduce")

    def _single_errors(self) -> tuple[Tensor, np.ndarray]:
        """Return each error on one qubit, and its rate.

        That is the rate of an independent fault, if the channel allows it.
        """
        errors = torch.eye(len(self.class_matrix), dtype=torch.uint8)
        if len(self.paulis) == 1:
            return errors, np.full(len(errors), float(self.p_cycle))
        (x, z), rates = errors.chunk(2), self.channel.independent() or self.channel
        return torch.cat([x, z, x ^ z]), np.repeat([rates.x, rates.z, rates.y], len(x))

    def _data_faults(self) -> list[tuple[float, list[Symptom]]]:
        """Return the faults on the data qubits.

        A Y error is written as its X part and its Z part, as correlated matching needs.
        """
        errors, rates = self._single_errors()
        symptoms = [tuple(np.flatnonzero(row).tolist()) for row in self.class_matrix.numpy()]
        return [
            (p, [symptoms[k] for k in np.flatnonzero(error)])
            for p, error in zip(rates.tolist(), errors.numpy(), strict=True)
        ]


@once_per_problem
def cycle_of(problem: Problem) -> CodeProblem | None:
    """Return the cycle of the paper's noise that the problem is, or was before its rates were fitted.

    Otherwise return None.
    """
    if isinstance(problem, CodeProblem):
        return problem
    settings = {key: value for key, value in problem.metadata.items() if key != "p_cycle"}
    return CodeProblem(**settings) if settings.get("noise") in PAULIS else None


def on_code(problem: Problem, purpose: str) -> CodeProblem:
    """Return the problem's cycle of the paper's noise, or refuse, saying that `purpose` needs one."""
    if cycle := cycle_of(problem):
        return cycle
    raise InputError(
        f"{purpose} applies only to noise=bitflip, phaseflip, depolarizing, pauli and damping, not to {problem}."
    )


def check_labels(problem: Problem, labels: str) -> None:
    check_choice("labels", labels, METHODS)
    if labels != "reduce":
        cycle = on_code(problem, f"labels={labels}")
        for pauli in cycle.paulis:
            check_method(cycle.code, pauli, labels)
