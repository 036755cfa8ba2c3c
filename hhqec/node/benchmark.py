"""Time hhqec beside its peers: in turn, in one process, with the same threads and the same shots."""

import os
import statistics
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from importlib import import_module
from itertools import count, islice, product
from pathlib import Path
from typing import Any

import numpy as np
import pymatching
import stim
import torch

from hhqec.base.errors import InputError
from hhqec.base.memory import PeakMemory
from hhqec.codes.labels import label
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.by_name import load_decoder, load_trained
from hhqec.models.config import ModelConfig
from hhqec.models.network import Network
from hhqec.models.start import make_start
from hhqec.node.leakage_peer import deltakit_text
from hhqec.node.lengths import measure_lengths
from hhqec.node.resident import peak_memory, reset_peak_memory
from hhqec.node.step_counts import count_step
from hhqec.problems.builtin import make_problem
from hhqec.problems.code_noise import CodeProblem
from hhqec.problems.problem import Problem
from hhqec.runs.predict import predict
from hhqec.runs.settings import PredictSettings
from hhqec.training.config import TrainerConfig
from hhqec.training.loop import Trained, train
from hhqec.training.module import DecoderModule
from hhqec.training.plan import Plan, make_plan
from hhqec.training.sources import Share
from hhqec.transmons.leakage import Leakage
from hhqec.transmons.problem import TransmonProblem, leakage_of, on_transmons

_BATCH, _REPEATS, _COUNTED_STEPS = 65_536, 7, 100
_STEERED_SHOTS = 128
_FIRST_RUN = "-m hhqec.train noise=circuit d=3 p=0.002 shots=50000"
PARTS = (
    "predict",
    "sampling",
    "labelling",
    "decoding",
    "circuits",
    "steps",
    "training",
    "scaling",
    "rounds",
    "steered",
    "leakage",
    "leaks",
    "first_run",
)
EXPLANATION = "speed is the peer's time over ours, as the median of the repeats"
Rows = Iterator[dict[str, Any]]


class Benchmark:
    """Each of `PARTS` is a method that yields the rows of a table."""

    def __init__(self, device: str, circuit: Problem | None = None, long_graphs: Sequence[Problem] = ()) -> None:
        self._device, self._long_graphs, self._seeds = device, long_graphs, count(1)
        self._circuit = circuit or make_problem("circuit", d=5, p=0.001, rounds=15)

    def sampling(self) -> Rows:
        """Time the sampler. The peer is the fastest of Stim's circuit and model samplers, packed or not."""
        for problem in (*map(_bitflips, (3, 5, 7)), self._circuit):
            shots = _BATCH if isinstance(problem, CodeProblem) else _BATCH // 4
            ours = problem.sampler(self._device, labels="reduce")
            samplers = {"model": problem.dem.compile_sampler().sample}
            samplers["circuit"] = partial(
                _circuit_of(problem).compile_detector_sampler().sample, separate_observables=True
            )
            peers = {
                f"Stim {name}{' packed' * packed}": partial(sample, bit_packed=packed)
                for name, sample in samplers.items()
                for packed in (False, True)
            }
            yield self._race(str(problem), shots, partial(self._sample, ours), peers, partial(int, shots))

    def labelling(self) -> Rows:
        problem = _bitflips(5)
        assert isinstance(problem, CodeProblem)
        errors = problem.sampler(self._device, labels="raw").sample(100_000, 0).labels.contiguous()
        reduce, search = (partial(label, problem.code, pauli="X", method=method) for method in ("reduce", "search"))
        yield self._race("reduce, d=5", 100_000, reduce, {"search": search}, lambda: errors)

    def decoding(self) -> Rows:
        for d in (3, 5, 7):
            decoder = load_trained(f"bitflip_d{d}", device=self._device)
            peer = pymatching.Matching.from_detector_error_model(decoder.problem.dem)
            shots = partial(self._shots, decoder.problem, _BATCH)
            peers = {"PyMatching": peer.decode_batch}
            yield self._race(f"bitflip d={d}, network", _BATCH, decoder.without_table, peers, shots)
            set_up = self._seconds(decoder.compile)
            row = self._race(f"bitflip d={d}, table", _BATCH, decoder.decode_batch, peers, shots)
            yield row | {"set_up_seconds": set_up}
            yield self._latency(f"bitflip d={d}, table", decoder, "PyMatching", peer)

    def circuits(self) -> Rows:
        """Time the default decoder on the flag circuits of 3d rounds, beside correlated PyMatching."""
        for d, basis in product((3, 5), "XZ"):
            problem = make_problem("circuit", d=d, p=0.001, rounds=3 * d, basis=basis)
            decoder, peers = ClassicalDecoder(problem), {"correlated": load_decoder("correlated", problem).decode_batch}
            shots = partial(self._shots, problem, _BATCH // 8)
            row = self._race(str(problem), _BATCH // 8, decoder.decode_batch, peers, shots)
            yield row | {"times_peer": 1 / row["speed"], "method": str(decoder.choice.method)}

    def steps(self) -> Rows:
        """Count on meta tensors what a training step of each default model asks of a GPU."""
        for problem in (*map(_bitflips, (3, 5, 7)), self._circuit):
            plan = _default_plan(problem, TrainerConfig())
            counts = count_step(plan, steps=_COUNTED_STEPS if problem.paulis else 10)
            yield {"case": str(problem), "model": plan.network.model["kind"]} | counts

    def training(self) -> Rows:
        """Time Lightning against a bare loop. A `speed` of 0.9 means that it keeps 90% of that loop's rate."""
        for problem, steps in ((_bitflips(3), 400), (_bitflips(5), 150), (_bitflips(7), 100), (self._circuit, 60)):
            config = TrainerConfig(steps=steps, validations=1, validation_shots=1, accelerator=self._device)
            times = []
            for _ in range(3):
                training = train(_default_plan(problem, config), progress=False)
                times.append((training.seconds, *self._bare_loop(training)))
            ours, bare, data = (statistics.median(column) for column in zip(*times, strict=True))
            row = self._row(str(problem), steps * (training.config.batch_size or 0), ours, "bare loop", bare)
            yield row | {"speed": statistics.median(b / a for a, b, _ in times), "data_share": data / bare}

    def scaling(self) -> Rows:
        cases = [(_bitflips(d), 16_384) for d in (3, 7, 11, 15)]
        cases += [(_bitflips(7), shots) for shots in (64, 1024, 262_144)]
        cases += [(make_problem("circuit", d=d, p=0.001), 128) for d in (3, 7, 11, 15)]
        for problem, shots in cases:
            name, sampler = f"{problem}, batch {shots}", problem.sampler(self._device)
            stim_sampler = {"Stim model packed": partial(problem.dem.compile_sampler().sample, bit_packed=True)}
            row = self._race(f"sample {name}", shots, partial(self._sample, sampler), stim_sampler, partial(int, shots))
            yield row | {"faults_per_shot": sampler.events_per_shot, "detectors": problem.num_detectors}
            start = time.perf_counter()
            decoder, set_up = self._untrained(problem), time.perf_counter() - start
            peer, batches = load_decoder("matching", problem), partial(self._shots, problem, shots)
            row = self._race(
                f"decode {name}", shots, decoder.without_table, {"PyMatching": peer.decode_batch}, batches, repeats=3
            )
            yield row | {"set_up_seconds": set_up}

    def rounds(self) -> Rows:
        """Time the default decoder at d=5 on 15, 150 and 1,500 rounds, beside correlated PyMatching.

        The long graphs follow, beside plain PyMatching.
        """
        for schedule in ("flags", "dynamic"):
            yield from measure_lengths(schedule)
        for problem in self._long_graphs:
            peers, fresh = (
                {"PyMatching": load_decoder("matching", problem).decode_batch},
                partial(self._shots, problem, 32),
            )
            for name in ("default", "flag_matching", "belief_matching"):
                decoder = ClassicalDecoder(problem) if name == "default" else load_decoder(name, problem)
                yield self._race(f"{name}, {problem}", 32, decoder.decode_batch, peers, fresh, repeats=5)

    def steered(self) -> Rows:
        """Time the steered model at d=5 on 150 rounds, beside the same model on ten batches of 15 rounds."""
        for basis in "XZ":
            short, long = (self._steered_work(basis, rounds) for rounds in (15, 150))
            for name, work in long.items():
                peers = {"15 rounds x 10": partial(_ten_times, short[name])}
                row = self._race(f"{name}, {basis} basis, 150 rounds", _STEERED_SHOTS, work, peers, int)
                yield row | {"tensor_mb": _tensor_mb(work), "peer_tensor_mb": 10 * _tensor_mb(short[name])}

    def leakage(self) -> Rows:
        """Sampling with leakage, beside deltakit-stim under its conventions, if that is installed."""
        try:
            deltakit = import_module("deltakit_stim")
        except ImportError:
            raise InputError("This part's peer is missing. Run: pip install deltakit-stim") from None
        leakage = Leakage(gate=0.0002, measure=0.002, lifetime=12.5, convention="deltakit")
        for d, rounds in ((3, 6), (3, 60), (5, 15), (5, 150)):
            problem = on_transmons(make_problem("circuit", d=d, p=0.001, rounds=rounds), leakage=leakage)
            assert isinstance(problem, TransmonProblem)
            sample, shots = deltakit.Circuit(deltakit_text(problem)).compile_detector_sampler().sample, _BATCH // 4
            peers = {
                f"deltakit-stim{' packed' * packed}": partial(sample, separate_observables=True, bit_packed=packed)
                for packed in (False, True)
            }
            ours = partial(self._sample, problem.sampler(self._device))
            yield self._race(str(problem), shots, ours, peers, partial(int, shots), repeats=3)

    def leaks(self) -> Rows:
        """Time the ready-made decoder that finds leaks, beside belief matching, on flag circuits of growing size.

        The last two columns are those of its network alone, for a site of one shot.
        """
        ready = load_trained("leakage_flags", device=self._device)
        for d, rounds, shots in ((5, 10, 2048), (7, 14, 1024), (11, 22, 256), (5, 100, 256)):
            plain = make_problem("circuit", d=d, p=0.001, rounds=rounds)
            problem = on_transmons(plain, leakage=leakage_of(ready.problem))
            decoder, peers = (
                ready.for_problem(problem),
                {"belief_matching": load_decoder("belief_matching", problem).decode_batch},
            )
            fresh = partial(self._own_shots, problem, shots)
            row = self._race(f"d={d}, {rounds} rounds", shots, decoder.decode_batch, peers, fresh, repeats=5)
            batch, sites = fresh(), len(decoder.sites)
            seconds = min(self._seconds(partial(decoder.leak_chances, batch)) for _ in range(3))
            with PeakMemory() as memory:
                decoder.network(torch.tensor(batch[:8], device=self._device))
            own = {
                "network_ns_per_site": 1e9 * seconds / shots / sites,
                "training_bytes_per_site": memory.peak / 8 / sites,
            }
            yield row | {"times_peer": 1 / row["speed"], "sites": sites} | own

    def first_run(self) -> Rows:
        """Time a first answer with nothing compiled, and then again. The peer is importing torch and Lightning."""
        with tempfile.TemporaryDirectory() as folder:
            seconds = partial(_processor_seconds, folder=folder)
            imports = statistics.median(seconds(["-c", "import torch, lightning"]) for _ in range(3))
            for case in ("first", "second"):
                own = seconds([*_FIRST_RUN.split(), f"out={case}"])
                yield {
                    "case": case,
                    "seconds": own,
                    "importing_torch_and_lightning": imports,
                    "times_peer": own / imports,
                }

    def predict(self) -> Rows:
        """Time the whole of `hhqec predict` in this process. The peer is its own run on a tenth of the shots."""
        with tempfile.TemporaryDirectory() as folder:
            block = np.packbits(self._shots(_bitflips(5), 1_000_000), axis=1, bitorder="little").tobytes()
            settings = PredictSettings(decoder="bitflip_d5", dets=f"{folder}/dets.b8", out=f"{folder}/out.01")

            def seconds(millions: int) -> float:
                with Path(folder, "dets.b8").open("wb") as file:
                    file.writelines([block] * millions)
                reset_peak_memory()
                return self._seconds(partial(predict, settings, set()))

            seconds(1)  # This only compiles.
            smaller = seconds(1)
            for millions in (10, 100):
                own = seconds(millions)
                yield self._row(f"{millions} million shots", millions * 10**6, own, "a tenth of them", smaller * 10)
                smaller = own

    def _steered_work(self, basis: str, rounds: int) -> dict[str, Callable[[Any], object]]:
        problem = make_problem("circuit", d=5, p=0.001, rounds=rounds, basis=basis)
        network = _default_plan(problem, TrainerConfig()).network.to(self._device)
        batch = problem.sampler(self._device, labels=network.targets.labels).sample(_STEERED_SHOTS, 1)
        decoder, shots = network.decoder(), batch.detectors.cpu().numpy()
        return {
            "decoding": lambda _: decoder.without_table(shots),
            "loss and gradient": lambda _: network.loss(batch).backward(),
        }

    def _untrained(self, problem: Problem) -> TrainedDecoder:
        """Return the problem's default decoder.

        A network is left untrained, as its time hardly depends on its weights.
        """
        model = make_start(problem, ModelConfig(), seed=0).model
        decoder = model.decoder() if isinstance(model, Network) else model
        decoder.to(self._device)
        decoder.without_table(np.zeros((1, problem.num_detectors), np.uint8))
        return decoder

    def _bare_loop(self, training: Trained) -> tuple[float, float]:
        """Train without Lightning. Return the seconds in all, and those spent on getting batches."""
        network = training.network.train()
        module = DecoderModule(network.problem, network)
        optimizer = module.configure_optimizers()

        def batches() -> Any:
            return islice(training.source.batches(0, Share(device=self._device)), training.config.steps)

        def loop() -> None:
            for batch in batches():
                optimizer.zero_grad()
                module.loss(batch).backward()
                optimizer.step()

        return self._seconds(loop), self._seconds(lambda: sum(1 for _ in batches()))

    def _race(
        self,
        case: str,
        shots: int,
        ours: Callable,
        peers: Mapping[str, Callable],
        fresh: Callable[[], Any],
        repeats: int = _REPEATS,
    ) -> dict[str, Any]:
        """Time our function and its peers in turn, each repeat on a fresh input.

        The first repeat only compiles, and is not counted.
        """
        reset_peak_memory()
        runners = {"ours": ours, **peers}
        inputs = (fresh() for _ in range(repeats + 1))
        times = [{name: self._seconds(partial(run, given)) for name, run in runners.items()} for given in inputs][1:]
        medians = {name: statistics.median(each[name] for each in times) for name in runners}
        peer = min(peers, key=medians.__getitem__)
        speed = statistics.median(each[peer] / each["ours"] for each in times)
        return self._row(case, shots, medians["ours"], peer, medians[peer]) | {"speed": speed}

    def _latency(self, case: str, decoder: Any, name: str, peer: Any) -> dict[str, Any]:
        def singly(target: Any) -> Callable[[np.ndarray], object]:
            return lambda shots: [target.decode(shot) for shot in shots]

        return self._race(
            f"{case}, single shots",
            200,
            singly(decoder),
            {name: singly(peer)},
            partial(self._shots, decoder.problem, 200),
        )

    def _row(self, case: str, shots: int, seconds: float, peer: str, peer_seconds: float) -> dict[str, Any]:
        row = {
            "case": case,
            "ns_per_shot": seconds / shots * 1e9,
            "peer": peer,
            "peer_ns_per_shot": peer_seconds / shots * 1e9,
        }
        row |= {"speed": peer_seconds / seconds, "peak_mb": peak_memory()}
        return row | ({"peak_gpu_mb": torch.cuda.max_memory_allocated() >> 20} if self._device == "cuda" else {})

    def _seconds(self, work: Callable[[], object]) -> float:
        synchronize = torch.cuda.synchronize if self._device == "cuda" else lambda: None
        synchronize()
        start = time.perf_counter()
        work()
        synchronize()
        return time.perf_counter() - start

    def _sample(self, sampler: Any, shots: int) -> None:
        sampler.sample(shots, next(self._seeds))

    def _own_shots(self, problem: Problem, shots: int) -> np.ndarray:
        return np.ascontiguousarray(problem.sampler().sample(shots, next(self._seeds)).detectors.numpy())

    def _shots(self, problem: Problem, shots: int) -> np.ndarray:
        return problem.dem.compile_sampler(seed=next(self._seeds)).sample(shots)[0].view(np.uint8)


def _ten_times(work: Callable[[Any], object], given: Any) -> None:
    for _ in range(10):
        work(given)


def _tensor_mb(work: Callable[[Any], object]) -> float:
    """Return the megabytes of all the tensors that the work makes."""
    with torch.profiler.profile(profile_memory=True) as profile:
        work(None)
    return sum(max(0, event.self_cpu_memory_usage) for event in profile.events()) / 1e6


def _processor_seconds(arguments: list[str], folder: str) -> float:
    """Return the processor time of a new Python process, which keeps its compiled kernels in the folder."""
    before, environment = os.times(), os.environ | {"NUMBA_CACHE_DIR": folder}
    subprocess.run([sys.executable, *arguments], cwd=folder, env=environment, capture_output=True, check=True)
    after = os.times()
    return after.children_user + after.children_system - before.children_user - before.children_system


def _default_plan(problem: Problem, config: TrainerConfig) -> Plan:
    network = make_start(problem, ModelConfig(), seed=0, needs_network=True).model
    assert isinstance(network, Network)
    return make_plan(problem, network, config)


def _bitflips(d: int) -> Problem:
    return make_problem("bitflip", d=d, p=0.005)


def _circuit_of(problem: Problem) -> stim.Circuit:
    """Return the problem's circuit. For the paper's noise, that is the cheapest circuit that gives the same shots."""
    if not isinstance(problem, CodeProblem):
        return problem.circuit
    qubits = len(problem.class_matrix)
    parities = [
        " ".join(f"rec[{q - qubits}]" for q in np.flatnonzero(column)) for column in problem.class_matrix.T.numpy()
    ]
    lines = [
        f"M({problem.p_cycle}) {' '.join(map(str, range(qubits)))}",
        *(f"DETECTOR {each}" for each in parities[:-1]),
    ]
    return stim.Circuit("\n".join([*lines, f"OBSERVABLE_INCLUDE(0) {parities[-1]}"]))
