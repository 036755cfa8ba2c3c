"""Every decoder's accuracy and time on the shared flag circuits, as ratios to the reference shots' own sum.

usage: python -m experiments.circuits FOLDER     (the folder that holds heavy-hex-demo/ and reference/)
"""

import sys
from pathlib import Path
from typing import Any, cast

import torch

from experiments.common import RESULTS, Reference, paired_ratio, timed_decoding, timed_training, write_table
from hhqec.base.allocator import keep_freed_memory
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.loading.by_name import load_decoder, load_trained
from hhqec.problems.problem import Problem

_BASELINES = ("correlated", "matching", "flag_matching", "belief_matching", "trellis")
# Tesseract is only timed, on this many shots.
_TESSERACT_SHOTS = {3: 500, 5: 100, 7: 16}
_ALL_CORES = torch.get_num_threads()


def compare(file: Path, reference: Reference) -> list[dict[str, Any]]:
    problem, folder = Problem.from_circuit(file), Path("runs/circuits", file.stem)
    training_seconds = timed_training(folder, f"circuit={file}", "baselines=[]", "shots=1000")
    shots, doubt, default = reference.shots, reference.doubt, load_trained(folder)
    decoders = {name: load_decoder(name, problem) for name in _BASELINES} | {"default": default}
    torch.set_num_threads(1)
    flips, times = timed_decoding(decoders, shots)
    few = {"tesseract": load_decoder("tesseract", problem)}
    times |= timed_decoding(few, shots[: _TESSERACT_SHOTS[problem.metadata["d"]]])[1]
    torch.set_num_threads(_ALL_CORES)
    together = timed_decoding({name: decoders[name] for name in ("default", "correlated")}, shots[:10_000])[1]

    costs = {name: reference.costs(each) for name, each in flips.items()}
    rows = []
    for name, time in times.items():
        row: dict[str, Any] = {"circuit": file.stem, "decoder": name, "us_per_shot": time * 1e6}
        row["over_correlated_time"] = time / times["correlated"]
        if name in costs:
            row["shots"], row["errors"] = len(shots), int((flips[name][:, 0] != reference.observable).sum())
            row["ratio"], row["ratio_error"] = paired_ratio(costs[name], doubt)
            row["over_default"], row["over_default_error"] = paired_ratio(costs[name], costs["default"])
        if name == "default":
            row["method"] = str(cast(ClassicalDecoder, default).choice.method)
            row |= {
                "all_cores_time": together["default"] / together["correlated"],
                "training_seconds": training_seconds,
            }
        rows.append(row)
    print(*rows, sep="\n", flush=True)
    return rows


def main(data: Path) -> None:
    keep_freed_memory()
    files = sorted(data.glob("heavy-hex-demo/*.stim"))
    rows = [row for file in files for row in compare(file, Reference(data, file.stem))]
    write_table(RESULTS / "circuits.csv", rows)


if __name__ == "__main__":
    main(Path(sys.argv[1]))
