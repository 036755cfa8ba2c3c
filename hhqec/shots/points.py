"""IQ points as shots: each qubit's clouds turn them into bits, with their chances of being wrong and of leakage."""

import hashlib
from collections.abc import Iterator
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np
import stim
import torch

from hhqec.base.arrays import as_array
from hhqec.base.errors import InputError, some_of
from hhqec.base.progress import working
from hhqec.problems.inversions import INVERTED_RATE
from hhqec.problems.measurements import inverted_results
from hhqec.problems.readouts import Readouts, to_bytes
from hhqec.shots.arrays import as_points, load_array
from hhqec.shots.job import Job, read_job
from hhqec.shots.reading import ShotFile, regrouped
from hhqec.transmons.cloud_fit import fit_clouds, stray_shares, with_leaked_clouds
from hhqec.transmons.clouds import Clouds

_LEAST_SHOTS, _FINGERPRINT_SHOTS, _BLOCK_POINTS, _FIRST_POINTS = 50, 1024, 1 << 17, 1 << 22
# Clouds closer than this many widths tell nothing, and with more of its points outside them they are not a qubit's.
_LEAST_SEPARATION, _MOST_STRAYS = 0.3, 0.3
# Points that scatter by less than this share of their cloud's width are on another scale.
_LEAST_SCATTER, _LEAST_SCATTERED = 0.3, 20
_SIGMAS = 4


def job_measurements(result: Any, circuit: stim.Circuit, *, clouds: Any, **choice: Any) -> "Job | Points":
    """Read a job's bits, or its IQ points with their clouds.

    `choice` is the `registers` and the `pub` of `read_job`.
    """
    job = read_job(result, circuit.num_measurements, others=_cloud_circuits(clouds), **choice)
    if job.holds_points and clouds is None:
        raise InputError(
            f"{job} holds IQ points, which need each qubit's clouds. Add clouds=FILE.npy, or the job's circuits that "
            "prepare 0 and 1, as clouds=[1,2]."
        )
    if clouds is not None and not job.holds_points:
        raise InputError(f"{job} holds bits, not IQ points. Remove clouds=, or run the job with meas_type='kerneled'.")
    return Points(job, circuit, clouds, result) if job.holds_points else job


def _prepared_points(clouds: Any, qubits: int, result: Any = None) -> np.ndarray:
    """Return the points of the prepared states, as complex (2 or 3 states, shots, qubits).

    `clouds` is an array, its path, or the numbers of circuits of `result`.
    """
    name = f"clouds={clouds}" if isinstance(clouds, str | Path | list | tuple) else "clouds"
    if _cloud_circuits(clouds):
        if result is None:
            raise InputError(f"{name} names circuits of a job. Give its result as measurements=, or a .npy as clouds=.")
        jobs = [read_job(result, qubits, registers=["all"], pub=pub).bits for pub in clouds]
        points = np.stack([each[: min(map(len, jobs))] for each in jobs])
    else:
        points = as_points(load_array(clouds, name) if isinstance(clouds, str | Path) else as_array(clouds), 3)
    if points.dtype.kind != "c" or points.ndim != 3 or len(points) not in (2, 3) or points.shape[2] != qubits:
        raise InputError(
            f"{name}: expected complex points of shape (2 or 3 prepared states, shots, {qubits} measured qubits), "
            f"found {points.dtype} of shape {points.shape}. Give I + 1j * Q, with the qubits in ascending order."
        )
    if points.shape[1] < _LEAST_SHOTS:
        raise InputError(f"{name} has {points.shape[1]} shots of each state. Give {_LEAST_SHOTS} at the very least.")
    return _finite(points, name)


def _cloud_circuits(clouds: Any) -> list[int]:
    """Return the numbers of the job's circuits that `clouds` names, if it names any."""
    is_numbers = isinstance(clouds, list | tuple) and all(type(each) is int for each in clouds)
    return list(clouds) if is_numbers else []


class Points:
    """IQ points with their clouds.

    `Dataset` reads each shot as its bits, their chances of being wrong, and their chances of leakage.

    Attributes:
        clouds: those of each of `qubits`. The first shots may add leaked ones.
        first: those shots' points for each qubit, and `fingerprint` names them whatever the clouds.
    """

    def __init__(self, source: ShotFile | Job, circuit: stim.Circuit, clouds: Any, result: Any = None) -> None:
        self.source, self._circuit = source, circuit
        readouts = Readouts.of(circuit)
        self.qubits, self._rows = np.unique(readouts.qubits, return_inverse=True)
        self.prepared = _prepared_points(clouds, len(self.qubits), result)
        self._of_data, self.width = torch.tensor(readouts.of_data), source.width
        self._inverted = torch.from_numpy(inverted_results(circuit))
        with working("fitting the clouds"):
            self.clouds = fit_clouds(self.prepared)
        separations = (self.clouds.centres[:, 1] - self.clouds.centres[:, 0]).abs() / self.clouds.widths
        if (same := ~(separations > _LEAST_SEPARATION)).any():
            raise InputError(f"The clouds of 0 and 1 coincide, on {self._named(same)}. Prepare each state for clouds=.")
        self.first: list[np.ndarray] = []
        self.fingerprint = ""

    def __str__(self) -> str:
        return str(self.source)

    def expected_shots(self) -> int | None:
        return self.source.expected_shots()

    def blocks(self, size: int) -> Iterator[np.ndarray]:
        blocks = map(self._checked, self.source.blocks(max(1024, _FIRST_POINTS // self.width)))
        if (first := next(blocks, None)) is None:
            return
        if not self.first:
            self._adapt_to(first)
        step = max(1, _BLOCK_POINTS // self.width)
        parts = (each[k : k + step] for each in chain([first], blocks) for k in range(0, len(each), step))
        yield from regrouped((self._read(self.clouds, part) for part in parts), size)

    def _read(self, clouds: Clouds, points: np.ndarray) -> np.ndarray:
        bits, doubts, leaks = clouds.take(torch.from_numpy(self._rows)).read(torch.tensor(points), self._of_data)
        return torch.cat([bits ^ self._inverted, to_bytes(doubts), to_bytes(leaks)], dim=1).numpy()

    def _checked(self, points: np.ndarray) -> np.ndarray:
        """Refuse a block of shots whose points miss their clouds, or are drawn together into one spot."""
        points = _finite(points, str(self))
        sample = points[:: 1 + len(points) // _FINGERPRINT_SHOTS]
        strays = stray_shares(self.clouds.take(torch.from_numpy(self._rows)), torch.tensor(sample)).numpy()
        own = [self._rows == row for row in range(len(self.qubits))]
        lost = np.array([strays[columns].mean() > _MOST_STRAYS for columns in own])
        scatter = np.array([sample[:, columns].std() for columns in own]) / self.clouds.widths.numpy()
        shrunk = (scatter < _LEAST_SCATTER) & (len(sample) >= _LEAST_SCATTERED)
        # A last block of a few shots could fail by chance.
        if (lost | shrunk).any() and (len(sample) >= _LEAST_SCATTERED or not self.first):
            how = "many lie in none of their qubit's clouds" if lost.any() else "they scatter far less than a cloud"
            raise InputError(
                f"The points of {self} miss the clouds: {how}, on {self._named(lost if lost.any() else shrunk)}. Give "
                "clouds= from the same job and in the same units, with its qubits in ascending order, and check the "
                "order of the measurements."
            )
        return points

    def _adapt_to(self, points: np.ndarray) -> None:
        self.fingerprint = hashlib.sha256(points[:_FINGERPRINT_SHOTS].tobytes()).hexdigest()[:16]
        self.first = [points[:, self._rows == row].ravel() for row in range(len(self.qubits))]
        if (swapped := self._swapped(points[:_FINGERPRINT_SHOTS])).any():
            raise InputError(
                f"The clouds of 0 and 1 seem swapped, on {self._named(swapped)}: detectors fire in most shots, and "
                "would not the other way round. Give clouds= with state 0 first."
            )
        if len(self.prepared) == 2:
            with working("looking for leaked clouds"):
                self.clouds = with_leaked_clouds(self.clouds, self.first)

    def _swapped(self, points: np.ndarray) -> np.ndarray:
        """Return the qubits whose clouds of 0 and 1 seem swapped, since inverting their bits quietens detectors that
        fire in most shots.
        """
        bits, converter = self._read(self.clouds, points)[:, : self.width] > 0, self._circuit.compile_m2d_converter()

        def inverted_detectors(swapped: np.ndarray) -> int:
            events = converter.convert(measurements=bits ^ swapped[self._rows], append_observables=False)
            return int((events.mean(0) > max(INVERTED_RATE, 0.5 + _SIGMAS * 0.5 / len(bits) ** 0.5)).sum())

        swapped = np.zeros(len(self.qubits), bool)
        if self._circuit.num_sweep_bits or not (before := inverted_detectors(swapped)):
            return swapped
        if not inverted_detectors(~swapped):
            return ~swapped
        for alone in np.eye(len(swapped), dtype=bool):
            if (after := inverted_detectors(swapped | alone)) < before:
                swapped, before = swapped | alone, after
        return swapped

    def _named(self, chosen: Any) -> str:
        names = self.qubits[np.asarray(chosen)]
        if len(names) == len(self.qubits):
            return "all qubits"
        return f"qubit{'s' * (len(names) > 1)} {some_of(names)}"


def _finite(points: np.ndarray, name: str) -> np.ndarray:
    with np.errstate(over="ignore", invalid="ignore"):
        points = np.ascontiguousarray(points, np.complex64)
    # A larger value would overflow when it is squared.
    if not (sound := np.abs(points) < 1e18).all():
        raise InputError(f"{name} has the point {points[~sound][0]}. Leave out the shots with NaN or infinity.")
    return points
