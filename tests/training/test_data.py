import json
from itertools import islice
from pathlib import Path

import pytest
import torch

import hhqec
from hhqec.problems.batches import MergedBatch
from hhqec.stats.counting import fresh_shots
from hhqec.training.sources import Share

PROBLEM = hhqec.make_problem("depolarizing", d=7, p=0.05)


def data(**options):
    return hhqec.ShotDataModule(PROBLEM, 64, validation_shots=64, test_shots=64, **options)


def rows(*batches):
    """At this p, two independent shots are never equal."""
    return {tuple(row) for batch in batches for row in batch.detectors.tolist()}


@pytest.mark.parametrize("samples", [None, 1000])
def test_a_stream_resumes_at_any_step(samples):
    whole = list(islice(data(samples=samples).batches(), 300))
    for start in (1, 10, 251, 290):
        for a, b in zip(whole[start : start + 5], islice(data(samples=samples).batches(start), 5), strict=True):
            assert all(map(torch.equal, a, b))


def test_ranks_seeds_and_purposes_have_disjoint_shots():
    streams = [rows(*islice(data().source.batches(0, Share(rank, ranks=2)), 2)) for rank in range(2)]
    streams += [rows(*loader) for loader in (data().val_dataloader(), data().test_dataloader())]
    streams += [rows(*fresh_shots(PROBLEM, 64, "0")), rows(next(data(seed=1).batches()))]
    assert len(set().union(*streams)) == 6 * 64


def test_plain_batches_need_no_trainer_and_have_gauge_labels():
    module = data(steps_per_epoch=3)
    first, second = (list(module.train_dataloader()) for _ in range(2))
    assert len(rows(*first, *second)) == 6 * 64
    detectors, observables, labels = first[0]
    assert labels.any() and torch.equal(labels, PROBLEM.correction(detectors, observables))


def test_the_papers_split_and_folds():
    folds = [data(labels="rank", samples=1000, fold=k).source for k in range(10)]
    parts = folds[0].shots, folds[0].validation, folds[0].test[1]
    assert [len(rows(part)) for part in parts] == [630, 70, 300] and len(rows(*parts)) == 1000
    assert rows(*(fold.validation for fold in folds)) == rows(folds[3].shots, folds[3].validation)


def test_merged_syndromes_give_the_loss_of_their_shots():
    problem = hhqec.make_problem("bitflip", d=5, p=0.01)
    module, batch = hhqec.DecoderModule(problem, "paper"), problem.sampler(labels="reduce").sample(3000, 0)
    merged = MergedBatch.of(batch)
    assert len(merged.detectors) < 1500
    assert module.loss(merged).item() == pytest.approx(module.loss(batch).item(), rel=1e-5)


@pytest.mark.slow
def test_training_until_converged_stops_by_itself_at_the_optimum(run):
    run("train", "experiment=paper trainer=until_converged shots=50000 out=run")
    result = json.loads(Path("run/result.json").read_text())
    neural, *_, exact = result["results"]
    assert 0 < result["kept_step"] < 6000 and neural["errors"] < 1.02 * exact["errors"]
