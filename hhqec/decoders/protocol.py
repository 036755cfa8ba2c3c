"""The interface of every decoder, which is PyMatching's."""

from abc import ABC, abstractmethod
from typing import Any, Self

import numpy as np
import torch

from hhqec.base.arrays import as_array, as_bytes
from hhqec.base.errors import InputError
from hhqec.problems.code_noise import on_code
from hhqec.problems.problem import Problem
from hhqec.sums.prediction import Prediction
from hhqec.transmons.sites import Sites, sites_of


class Decoder(ABC):
    """Maps detectors to predicted observable flips. A subclass implements `_decode` on checked uint8 shots."""

    name: str
    # Whether `correction` gives errors on the data qubits.
    gives_corrections = False
    # The cached properties that a pickle leaves out, because a library's object refuses or a table is large.
    _made_again: tuple[str, ...] = ()

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        if not hasattr(self, "name"):
            self.name = type(self).__name__
        self.num_detectors, self.num_observables = problem.num_detectors, problem.num_observables
        # The columns of a shot that it reads. One that uses an analog read-out takes all of the problem's.
        self.num_inputs = problem.num_detectors

    def __getstate__(self) -> dict[str, Any]:
        return {name: value for name, value in vars(self).items() if name not in self._made_again}

    def __copy__(self) -> Self:
        """Make a shallow copy. Unlike a pickle, it keeps the compiled tables and shares them with the original."""
        copied = object.__new__(type(self))
        vars(copied).update(vars(self))
        return copied

    def decode_batch(
        self, shots: Any, *, bit_packed_shots: bool = False, bit_packed_predictions: bool = False
    ) -> np.ndarray:
        """Predict the flips of shots given as (shots, detectors) of 0 and 1, in an array or a tensor.

        The result is uint8 (shots, observables).

        Bit-packed rows are little-endian bytes, as in Stim. With analog read-out, a row has `problem.num_inputs` bytes.
        """
        predictions = self._decode(self._checked(shots, bit_packed_shots))
        return np.packbits(predictions, axis=1, bitorder="little") if bit_packed_predictions else predictions

    def decode(self, detectors: Any) -> np.ndarray:
        """Predict the flips of one shot, from (detectors,) to uint8 (observables,)."""
        return self.decode_batch(as_array(detectors)[None])[0]

    def probabilities(self, shots: Any) -> np.ndarray:
        """Return the estimated probability that each observable has flipped, as (shots, observables)."""
        return self._estimate(self._checked(shots)).probabilities

    def decode_with_confidence(self, shots: Any) -> tuple[np.ndarray, np.ndarray]:
        """Return the predictions, and for each shot the estimated probability that all of them are right."""
        estimate = self._estimate(self._checked(shots))
        return estimate.flips, estimate.confidence

    def leak_chances(self, shots: Any) -> np.ndarray:
        """Return the estimated probability that each qubit was leaked in each step, as (shots, steps, qubits).

        `sites.qubits` has the qubits' numbers. Only a decoder that `finds_leaks` has these.
        """
        shape = self.sites.steps, len(self.sites.qubits)
        return (
            self._leak_chances(checked).reshape(-1, *shape)
            if len(checked := self._checked(shots))
            else np.zeros((0, *shape), np.float32)
        )

    @property
    def finds_leaks(self) -> bool:
        return False

    @property
    def sites(self) -> Sites:
        if not self.finds_leaks:
            raise InputError(
                "This decoder does not look for leaks. Train one with leakage.gate= or leakage.measure=. A decoder of "
                "measured shots looks for them only if that gained on its held-out shots."
            )
        return sites_of(self.problem)

    def correction(self, shots: Any) -> np.ndarray:
        """Return the correction on the data qubits, for one cycle of the paper's noise.

        It is uint8, with d*d columns for each type of Pauli error, X first.
        """
        code, checked = on_code(self.problem, "A correction on the data qubits"), self._checked(shots)
        return code.correction(torch.tensor(checked), torch.from_numpy(self._decode(checked))).numpy()

    def tags(self, problem: Problem) -> dict[str, Any]:
        """Return what this decoder adds to the metadata of its results on `problem`."""
        return {}

    def seen_shots(self) -> list[dict[str, str]]:
        """Return the records of the measured shots that it was trained on, which no count may include."""
        return []

    @abstractmethod
    def _decode(self, shots: np.ndarray) -> np.ndarray: ...

    def _estimate(self, shots: np.ndarray) -> Prediction:
        raise InputError(f"{self.name} gives no probabilities. Use a trained decoder, or one that sums over faults.")

    def _leak_chances(self, shots: np.ndarray) -> np.ndarray:
        """Return float32 (shots, sites). A subclass that `finds_leaks` implements this."""
        raise NotImplementedError

    def _checked(self, shots: Any, packed: bool = False) -> np.ndarray:
        array = as_array(shots)
        if self.problem.readouts and not packed and array.shape[1:] == (self.problem.num_inputs,):
            as_bytes(array[:, : self.num_detectors], 1, "The shots")
            return np.ascontiguousarray(as_bytes(array[:, : self.num_inputs], 255, "The shots"))
        width = -(-self.num_detectors // 8) if packed else self.num_detectors
        if array.shape == (0,):
            array = np.zeros((0, width), np.uint8)
        if array.ndim != 2 or array.shape[1] != width:
            shape = f"(shots, {width})" + f" or (shots, {self.problem.num_inputs})" * bool(self.problem.readouts)
            raise InputError(f"Expected shots of shape {shape} for {self.problem}, found {array.shape}.")
        bits = as_bytes(array, 255 if packed else 1, "The shots")
        if packed:
            bits = np.unpackbits(bits, axis=1, bitorder="little")
            if bits[:, self.num_detectors :].any():
                raise InputError(
                    f"Expected {self.num_detectors} bits in a packed shot, found padding bits that are set."
                )
        bits = bits[:, : self.num_detectors]
        return bits.copy() if min(bits.strides) < 0 else bits  # torch takes no reversed views.


class Baseline(Decoder):
    """A decoder that knows nothing but its problem's faults, and so refuses a shot that they cannot produce."""

    def _checked(self, shots: Any, packed: bool = False) -> np.ndarray:
        bits = super()._checked(shots, packed)
        if self.problem.impossible(bits).any():
            raise impossible_shot(self.problem)
        return bits


def impossible_shot(problem: Problem) -> InputError:
    if not problem.faults:
        return InputError(f"Detectors fired, but {problem} has no noise. Give a circuit or a model with noise.")
    return InputError(f"No faults of {problem} explain one of the shots. Check that the shots belong to this model.")
