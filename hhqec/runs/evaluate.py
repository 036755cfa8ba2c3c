"""One run of hhqec evaluate: counting on shared shots, in a folder that can always take more."""

from collections.abc import Iterator
from functools import partial
from importlib import import_module
from itertools import count as counting
from typing import Any

import sinter

from hhqec.base.errors import InputError
from hhqec.base.hardware import checked_device
from hhqec.base.progress import progress_bar, say
from hhqec.decoders.protocol import Decoder
from hhqec.loading.by_name import for_problem_of, is_trained, load_decoder, load_trained, warn_of_other_rates
from hhqec.problems.batches import Batch
from hhqec.problems.sampler import stream_seed
from hhqec.runs.baselines import check_baselines, code_hashes, fair_baselines
from hhqec.runs.folder import RunFolder
from hhqec.runs.inputs import problem_of, run_dataset_of, say_remarks, show_shots
from hhqec.runs.progress import Counts, saving
from hhqec.runs.settings import EvaluateSettings, Invocation
from hhqec.runs.tracking import log_results, wandb_run
from hhqec.shots.dataset import Block
from hhqec.shots.plausibility import RateCheck
from hhqec.shots.selection import selected
from hhqec.stats.counting import against_first, block_shots, count_all, to_rows
from hhqec.stats.paired import Paired
from hhqec.stats.stats_file import write_stats

_SAMPLED_SHOTS = 1_000_000
_FIRST_BLOCK = 256


class EvaluateRun:
    """A count that is ready to execute. Making one checks the settings, and writes nothing.

    Its file counts.json holds the counts so far, and the place in the stream of shots.
    """

    def __init__(self, settings: EvaluateSettings, invocation: Invocation) -> None:
        self._settings, self._invocation = settings, invocation
        if not settings.decoders:
            raise InputError("decoders= names no decoder. Give a list such as decoders=[matching,exact].")
        self._files = {
            source: load_trained(source, network=settings.model._target_)
            for source in filter(is_trained, settings.decoders)
        }
        check_baselines([name for name in settings.decoders if name not in self._files])
        self.problem = problem_of(settings, invocation.typed, next(iter(self._files.values()), None))
        for source, decoder in self._files.items():
            self._files[source] = for_problem_of(decoder, source, self.problem)
        # Two paths to the same weights are one decoder.
        self._sources = {self._files[s].weights_hash if s in self._files else s: s for s in settings.decoders}
        self._dataset = run_dataset_of(settings, invocation.typed, self.problem, needs_observables=True)
        shots = settings.shots or (None if self._dataset else _SAMPLED_SHOTS)
        self._goal = {"shots": shots, "max_errors": settings.max_errors}
        named, hashes = {"decoders": list(self._sources)}, code_hashes(self.problem, settings.decoders)
        self.folder = RunFolder(settings, invocation, self.problem, named | {"code_hashes": hashes})
        if hashes and self.folder.may_be_of_an_earlier_release():
            without_hashes = RunFolder(settings, invocation, self.problem, named)
            self.folder = import_module("hhqec.legacy.runs").continued_count(self.folder, without_hashes)
        self.folder.check()

    @property
    def uses_gpu(self) -> bool:
        """Whether its networks run on a GPU. Baselines always run on the CPU."""
        return self._settings.demands_gpu

    def is_finished(self) -> bool:
        return (self.folder.read("result.json") or {}).get("goal") == self._goal

    def execute(self) -> None:
        if self.is_finished():
            say(f"{self.folder.path} is finished already. Raise shots= to add more.")
        else:
            say_remarks(self.problem)
            for source, decoder in self._files.items():
                decoder.to(checked_device(self._settings.device))
                warn_of_other_rates(decoder, self.problem, source)
            decoders = [self._files.get(name) or load_decoder(name, self.problem) for name in self._sources.values()]
            without, saved = self._without_networks(), self.folder.read("counts.json")
            # A count that began without the fair baseline goes on without it.
            began_without = saved and len(saved["tallies"]) == len(decoders) + len(without)
            decoders += ([] if began_without else fair_baselines(self.problem, decoders)) + without
            with self.folder.claimed():
                with wandb_run(self._settings.logger, self._invocation, self.folder.path, self.folder.identity) as run:
                    rows, paired = self._count(decoders)
                    if run:
                        log_results(run, rows)
                self.folder.finish(rows, goal=self._goal, paired=[each._asdict() for each in paired])
        self.folder.show(self.problem)

    def _without_networks(self) -> list[Decoder]:
        """Return the steered decoders with their networks off.

        Several seeds steer the same sum, which is counted only once.
        """
        found = filter(None, (each.without_network() for each in self._files.values() if each.always_compared))
        return [*{str(each.tags(self.problem)): each for each in found}.values()]

    def _count(self, decoders: list[Decoder]) -> tuple[list[sinter.TaskStats], list[Paired]]:
        saved, dataset = self.folder.read("counts.json"), self._dataset
        self._extra: dict[str, Any] = saved["extra"] if saved else {}
        counts = Counts.from_json(saved, len(decoders))
        done = counts.tallies[0].counts["shots"]
        limit, max_errors = self._goal["shots"] or float("inf"), self._goal["max_errors"] or float("inf")
        rates = RateCheck(self.problem, dataset.job if dataset else None)
        batches = self._measured(rates.watch(dataset.blocks()), done) if dataset else self._sampled(counts.blocks)
        (self.folder.path / "result.json").unlink(missing_ok=True)
        bar = progress_bar("counting", "shot", total=self._goal["shots"], initial=done, unit_scale=True, leave=False)
        with saving(counts, partial(self._save, decoders)) as add, bar:
            while done < limit and min(tally.counts["errors"] for tally in counts.tallies) < max_errors:
                if (batch := next(batches, None)) is None:
                    break
                batch = batch.take(slice(int(min(limit - done, len(batch.detectors)))))
                counts = add(count_all(self.problem, decoders, [batch]))
                done += len(batch.detectors)
                bar.update(len(batch.detectors))
        if not done:
            raise InputError("No shots are left to count. Check select=; a decoder's training shots never count.")
        if dataset:
            show_shots(dataset, rates, self.folder.path, decoders)
        return self._save(decoders, counts), against_first(counts.tallies)

    def _save(self, decoders: list[Decoder], counts: Counts) -> list[sinter.TaskStats]:
        self.folder.write("counts.json", {"extra": self._extra, **counts.as_json()})
        shots_id = self._extra.get("measured", self.folder.id)
        rows = to_rows(self.problem, decoders, counts.tallies, shots_id=shots_id, **self._extra)
        write_stats(self.folder.path / "stats.csv", rows)
        return rows

    def _sampled(self, first_block: int) -> Iterator[Batch]:
        """Yield fresh shots. The blocks start small, so that a slow decoder does not run far past max_errors."""
        sampler = self.problem.sampler(labels="raw" if self._files else None)
        for index in counting(first_block):
            size = min(block_shots(self.problem), _FIRST_BLOCK << min(index, 16))
            yield sampler.sample(size, stream_seed("test", self.folder.id, index))

    def _measured(self, blocks: Iterator[Block], skip: int) -> Iterator[Batch]:
        training = [use for decoder in self._files.values() for use in decoder.seen_shots()]
        told = False
        for block in blocks:
            self._extra = {"measured": block.dataset}
            chosen, seen = selected(self._settings.select, block.indices), block.seen(training)
            if (chosen & seen).any() and not told:
                say("Leaving out, for every decoder, the shots that one of them was trained on.")
                told = True
            rows = (chosen & ~seen).nonzero()[0]
            if len(rows) > skip:
                yield block.batch(rows[skip:])
            skip = max(0, skip - len(rows))
