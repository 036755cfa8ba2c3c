from itertools import islice

import pytest
import torch

import hhqec
from hhqec.training.data import SampledOnce, StreamedData, fresh_shots

PROBLEM = hhqec.make_problem("depolarizing", d=7, p=0.05)
CONFIG = hhqec.TrainerConfig(batch_size=64, boost=1.0, validation_shots=64, samples=1000)


def rows(*batches):
    """At this p, two independent shots are never equal."""
    return {tuple(row) for batch in batches for row in batch.detectors.tolist()}


def first(data, count, start=0, rank=0, ranks=1):
    return list(islice(data.batches(start, rank=rank, ranks=ranks, device=torch.device("cpu")), count))


@pytest.mark.parametrize("kind", [StreamedData, SampledOnce])
def test_a_stream_resumes_at_any_step(kind):
    whole = first(kind(PROBLEM, "reduce", CONFIG, 0), 300)
    for start in (1, 10, 251, 290):
        for a, b in zip(whole[start:], first(kind(PROBLEM, "reduce", CONFIG, 0), 5, start), strict=False):
            assert all(map(torch.equal, a, b))


def test_ranks_seeds_and_purposes_have_disjoint_shots():
    data = StreamedData(PROBLEM, None, CONFIG, 0)
    streams = [rows(*first(data, 2, rank=rank, ranks=2)) for rank in range(2)]
    streams += [
        rows(data.validation),
        rows(*fresh_shots(PROBLEM, 64, "0")),
        rows(*first(StreamedData(PROBLEM, None, CONFIG, 1), 1)),
    ]
    assert len(set().union(*streams)) == 5 * 64


def test_the_papers_split_and_folds():
    folds = [
        SampledOnce(PROBLEM, "rank", hhqec.TrainerConfig(batch_size=64, samples=1000, fold=k), 0) for k in range(10)
    ]
    assert [len(rows(part)) for part in (folds[0].shots, folds[0].validation, folds[0].test)] == [630, 70, 300]
    assert len(rows(folds[0].shots, folds[0].validation, folds[0].test)) == 1000
    assert rows(*(fold.validation for fold in folds)) == rows(folds[3].shots, folds[3].validation)
