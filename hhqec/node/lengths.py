"""The benchmark of the default decoder's time and memory against the rounds of an experiment.

Each length has a fresh process, so that `added_mb` is all the memory that its decoder takes. The processes are timed in
turn, so that a slow spell of the machine hits them alike.
"""

import multiprocessing
import time
from collections.abc import Iterator
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import torch

from hhqec.base.allocator import tune_process
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.loading.by_name import load_decoder
from hhqec.node.resident import peak_memory, reset_peak_memory
from hhqec.node.warm import warm_up
from hhqec.problems.builtin import make_problem

# Every length decodes batches of the same number of rounds in all.
_LENGTHS, _ROUNDS_IN_BATCH = (15, 150, 1500), 300_000
_UNTIMED_BATCHES, _TIMED_BATCHES = 3, 11


class _Experiment(NamedTuple):
    schedule: str
    rounds: int


def measure_lengths(schedule: str) -> Iterator[dict[str, Any]]:
    """Yield a row for each length. Its steps are its time and memory over those of the length before."""
    experiments, context = [_Experiment(schedule, rounds) for rounds in _LENGTHS], multiprocessing.get_context("spawn")
    with ExitStack() as stack:
        pools = {experiment: stack.enter_context(ProcessPoolExecutor(1, context)) for experiment in experiments}
        rows = [
            pool.submit(_set_up, experiment, torch.get_num_threads()).result() for experiment, pool in pools.items()
        ]
        seeds = range(_UNTIMED_BATCHES, _UNTIMED_BATCHES + _TIMED_BATCHES)
        times = [
            [pool.submit(_time, experiment, seed).result() for experiment, pool in pools.items()] for seed in seeds
        ]
    ours, peers = np.transpose(times)
    for k, row in enumerate(rows):
        row |= {"ns_per_shot": np.median(ours[k]), "peer": "correlated", "peer_ns_per_shot": np.median(peers[k])}
        row["speed"] = np.median(peers[k] / ours[k])
        if k:
            row["time_step"] = np.median(ours[k] / ours[k - 1])
            row["memory_step"] = row["added_mb"] / rows[k - 1]["added_mb"]
        yield row


def _set_up(experiment: _Experiment, threads: int) -> dict[str, Any]:
    """Build this process's decoder, and with it the sums that its first batches need."""
    tune_process()
    torch.set_num_threads(threads)
    warm_up()
    reset_peak_memory()
    before, start = peak_memory(), time.perf_counter()
    decoder = _default(experiment)
    for seed in range(_UNTIMED_BATCHES):
        decoder.decode_batch(_shots(experiment, seed))
    row = {"case": str(decoder.problem), "method": str(decoder.choice.method)}
    return row | {"added_mb": peak_memory() - before, "set_up_seconds": time.perf_counter() - start}


def _time(experiment: _Experiment, seed: int) -> list[float]:
    """Return the nanoseconds for a shot of the default decoder, and of its peer."""
    shots, times = _shots(experiment, seed), []
    for decoder in (_default(experiment), _peer(experiment)):
        start = time.perf_counter_ns()
        decoder.decode_batch(shots)
        times.append((time.perf_counter_ns() - start) / len(shots))
    return times


@cache
def _default(experiment: _Experiment) -> ClassicalDecoder:
    return ClassicalDecoder(
        make_problem("circuit", d=5, p=0.001, rounds=experiment.rounds, schedule=experiment.schedule)
    )


@cache
def _peer(experiment: _Experiment) -> Decoder:
    peer = load_decoder("correlated", _default(experiment).problem)
    peer.decode_batch(_shots(experiment, 0)[:1])
    return peer


def _shots(experiment: _Experiment, seed: int) -> np.ndarray:
    batch = _default(experiment).problem.sampler().sample(_ROUNDS_IN_BATCH // experiment.rounds, seed)
    return np.ascontiguousarray(batch.detectors.numpy())
