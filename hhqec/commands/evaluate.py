"""hhqec evaluate."""

import time
from collections import Counter
from collections.abc import Iterator
from itertools import count as counting
from typing import Any

import sinter

from hhqec.commands.arguments import parse
from hhqec.commands.inputs import device_of, labelled_dataset_of, names_problem, problem_of
from hhqec.commands.job import Job
from hhqec.commands.run_folder import RunFolder
from hhqec.commands.tracking import log_results, wandb_run
from hhqec.decoders.loading import baseline_names, load_decoder, load_trained
from hhqec.decoders.protocol import Decoder
from hhqec.errors import InputError, check_at_least
from hhqec.problems.labelled import LabelledSampler
from hhqec.problems.sampler import Batch, stream_seed
from hhqec.progress import progress_bar, say
from hhqec.shots.dataset import Dataset
from hhqec.shots.selection import selected
from hhqec.stats.counting import Tally, block_shots, count, to_row
from hhqec.stats.stats_file import write_stats

_SAMPLED_SHOTS = 1_000_000
_FIRST_BLOCK = 256
_SECONDS_BETWEEN_SAVES = 5


def main(arguments: list[str]) -> None:
    jobs = parse("evaluate", arguments)
    if len(jobs) > 1:
        for job in jobs:
            EvaluateRun(job)
    for job in jobs:
        EvaluateRun(job).execute()


class EvaluateRun:
    """Making one checks the settings, and writes nothing. counts.json holds the counts and the place in the stream."""

    def __init__(self, job: Job) -> None:
        self._job = job
        if not job.raw("decoders"):
            raise InputError("decoders= names no decoder. Give a list such as decoders=[matching,exact].")
        files = [source for source in job.raw("decoders") if source not in baseline_names()]
        self.problem = load_trained(files[0]).problem if files and not names_problem(job) else problem_of(job)
        trained = {source: load_trained(source, self.problem) for source in files}
        self._trained = {decoder.weights_hash: decoder for decoder in trained.values()}
        self._names = list(dict.fromkeys(trained[s].weights_hash if s in trained else s for s in job.raw("decoders")))
        self._dataset = labelled_dataset_of(job, self.problem)
        shots, max_errors = job.get("shots", int), job.get("max_errors", int)
        check_at_least(1, shots=shots, max_errors=max_errors)
        self._goal = {"shots": shots or (None if self._dataset else _SAMPLED_SHOTS), "max_errors": max_errors}
        self.folder = RunFolder(job, self.problem, {"decoders": self._names})
        self.folder.check()

    def is_finished(self) -> bool:
        return (self.folder.read("result.json") or {}).get("goal") == self._goal

    def execute(self) -> None:
        if self.is_finished():
            say(f"{self.folder.path} is finished already. Raise shots= to add more.")
        else:
            for decoder in self._trained.values():
                decoder.network.to(device_of(self._job))
            decoders = [self._trained.get(name) or load_decoder(name, self.problem) for name in self._names]
            with self.folder.claimed():
                with wandb_run(self._job, self.folder.path, self.folder.identity) as run:
                    rows = self._count(decoders)
                    if run:
                        log_results(run, rows)
                self.folder.finish(rows, goal=self._goal)
        self.folder.show(self.problem)

    def _count(self, decoders: list[Decoder]) -> list[sinter.TaskStats]:
        saved = self.folder.read("counts.json") or {
            "blocks": 0,
            "extra": {},
            "tallies": [{"counts": {}, "seconds": 0}] * len(decoders),
        }
        self._extra: dict[str, Any] = saved["extra"]
        # One assignment moves both, so an interruption cannot part the counts from the place in the stream.
        state = saved["blocks"], [Tally(Counter(each["counts"]), each["seconds"]) for each in saved["tallies"]]
        done = state[1][0].counts["shots"]
        limit, max_errors = self._goal["shots"] or float("inf"), self._goal["max_errors"] or float("inf")
        batches = self._measured(self._dataset, done) if self._dataset else self._sampled(state[0])
        (self.folder.path / "result.json").unlink(missing_ok=True)
        saved_at = time.monotonic()
        try:
            with progress_bar(
                str(self.problem), "shot", total=self._goal["shots"], initial=done, unit_scale=True, leave=False
            ) as bar:
                while done < limit and min(tally.counts["errors"] for tally in state[1]) < max_errors:
                    if (batch := next(batches, None)) is None:
                        break
                    batch = batch.take(slice(int(min(limit - done, len(batch.detectors)))))
                    state = (
                        state[0] + 1,
                        [t + count(decoder, batch) for t, decoder in zip(state[1], decoders, strict=True)],
                    )
                    done += len(batch.detectors)
                    bar.update(len(batch.detectors))
                    if time.monotonic() - saved_at > _SECONDS_BETWEEN_SAVES:
                        self._save(decoders, *state)
                        saved_at = time.monotonic()
        finally:
            rows = self._save(decoders, *state) if done else []
        if not rows:
            raise InputError("No shots are left to count. Check select=; a decoder's training shots never count.")
        return rows

    def _save(self, decoders: list[Decoder], blocks: int, tallies: list[Tally]) -> list[sinter.TaskStats]:
        stored = [{"counts": tally.counts, "seconds": tally.seconds} for tally in tallies]
        self.folder.write("counts.json", {"blocks": blocks, "extra": self._extra, "tallies": stored})
        shots_id = self._extra.get("measured", self.folder.id)
        rows = [
            to_row(self.problem, d, t, shots_id=shots_id, **self._extra) for d, t in zip(decoders, tallies, strict=True)
        ]
        write_stats(self.folder.path / "stats.csv", rows)
        return rows

    def _sampled(self, first_block: int) -> Iterator[Batch]:
        """Blocks start small, so that a slow decoder does not run far past max_errors."""
        sampler = LabelledSampler(self.problem, "raw" if self._trained else None)
        for index in counting(first_block):
            size = min(block_shots(self.problem), _FIRST_BLOCK << min(index, 16))
            yield sampler.sample(size, stream_seed("test", self.folder.id, index))

    def _measured(self, dataset: Dataset, skip: int) -> Iterator[Batch]:
        training = [use for decoder in self._trained.values() for use in decoder.provenance.measured]
        told = False
        for block in dataset.blocks():
            self._extra = {"measured": block.dataset}
            chosen, seen = selected(self._job.need("select", str), block.indices), block.seen(training)
            if (chosen & seen).any() and not told:
                say("Leaving out, for every decoder, the shots that one of them was trained on.")
                told = True
            rows = (chosen & ~seen).nonzero()[0]
            if len(rows) > skip:
                yield block.batch(rows[skip:])
            skip = max(0, skip - len(rows))
