import pytest
import torch

import hhqec
from hhqec.runs.making import DecoderMaker


def test_soft_labels_are_the_true_posteriors_whatever_the_boost():
    problem = hhqec.make_problem("depolarizing", d=5, p=0.002)
    taught, plain = (
        next(hhqec.ShotDataModule(problem, 4000, boost=4, teacher=flag).batches()) for flag in (True, False)
    )
    exact = hhqec.load_decoder("exact", problem)
    marginals = taught.posterior @ torch.tensor([[0.0, 0], [1, 0], [0, 1], [1, 1]])
    assert marginals.numpy() == pytest.approx(exact.probabilities(taught.detectors), abs=1e-5)
    doubts = [1 - exact.decode_with_confidence(batch.detectors)[1].mean() for batch in (taught, plain)]
    assert doubts[0] > 1.5 * doubts[1]


@pytest.mark.slow
def test_the_teacher_wins_for_the_same_steps():
    problem = hhqec.make_problem("bitflip", d=5, p=0.005)

    def trained(teacher):
        trainer = hhqec.TrainerConfig(steps=300, batch_size=128, lr=0.01, teacher=teacher, validations=1)
        return hhqec.fit(problem, model=hhqec.ModelConfig(width=48), trainer=trainer, progress=False)

    taught, untaught = hhqec.compare(problem, [trained(True), trained(False)])
    assert taught.errors < 0.95 * untaught.errors


@pytest.mark.parametrize(
    ("problem", "model", "trainer", "taught"),
    [
        ({"noise": "bitflip", "d": 7}, {}, {}, True),
        ({"noise": "bitflip", "d": 7}, {"width": 1, "depth": 1}, {}, True),
        ({"noise": "circuit", "d": 3, "rounds": 9}, {"kind": "recurrent", "width": 512}, {}, False),
        ({"noise": "bitflip", "d": 3}, {"head": "bits"}, {}, False),
        ({"noise": "bitflip", "d": 3}, {}, {"samples": 1000}, False),
        ({"noise": "circuit", "d": 5}, {"kind": "recurrent"}, {}, False),
    ],
)
def test_where_it_is_the_default(problem, model, trainer, taught):
    configs = hhqec.ModelConfig(**model), hhqec.TrainerConfig(**trainer)
    assert (
        DecoderMaker(hhqec.make_problem(**problem, p=0.001), *configs, labels="reduce", seed=0).plan.config.teacher
        == taught
    )


@pytest.mark.parametrize("taught", [True, False])
def test_it_is_printed_and_tagged(run, taught):
    output = run("train", "trainer.steps=2 shots=100 out=run", "trainer.teacher=false" * (not taught))
    assert ("without a teacher" in output) != taught == ("with a teacher" in output)
    assert hhqec.load_decoder("run").provenance.tags["teacher"] is taught
