"""Run the benchmark, and keep its tables.

usage: python -m experiments.benchmark [PART ...] [--circuit FILE] [--device cuda] [--threads N]
"""

import argparse
from pathlib import Path

import torch

from experiments.common import RESULTS, write_table
from hhqec.base.allocator import keep_freed_memory
from hhqec.node.benchmark import EXPLANATION, PARTS, Benchmark
from hhqec.problems.problem import Problem

_LONG_GRAPH = Path(__file__).parents[1] / "tests/fixtures/cases/long.dem"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", choices=[*PARTS, []], help="all of them by default")
    parser.add_argument("--circuit", type=Path, help="a Stim circuit; by default our own at d=5 with 15 rounds")
    parser.add_argument("--device", default="cpu", choices=["cpu", "cuda"])
    parser.add_argument("--threads", type=int, default=1, help="Stim and PyMatching always use one")
    options = parser.parse_args()
    keep_freed_memory()
    torch.set_num_threads(options.threads)
    circuit = options.circuit and Problem.from_circuit(options.circuit)
    benchmark = Benchmark(options.device, circuit, long_graphs=[Problem.from_dem(_LONG_GRAPH)])
    for part in options.parts or PARTS:
        print(f"\n{part}: {EXPLANATION}")
        write_table(RESULTS / f"benchmark_{options.device}" / f"{part}.csv", list(getattr(benchmark, part)()))


if __name__ == "__main__":
    main()
