"""Device mistakes, caught without a GPU. The last test runs where there is one."""

import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hhqec
from hhqec.models.choice import build_network
from hhqec.problems.labelled import LabelledSampler
from hhqec.training.soap import Soap


class LikeCuda(TorchDispatchMode):
    """Meta tensors already refuse to give values to the host. This also refuses mixed devices and integer products."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.ndim]
        assert len({tensor.device for tensor in tensors}) <= 1, f"{operation} mixes devices"
        if operation.overloadpacket.__name__ in ("mm", "bmm", "mv", "addmm", "dot") and tensors[0].is_meta:
            assert all(tensor.is_floating_point() for tensor in tensors), f"{operation} on integers"
        return operation(*args, **(kwargs or {}))


@pytest.mark.parametrize(
    ("kind", "head", "labels"),
    [("ffnn", "class", None), ("ffnn", "bits", "reduce"), ("ffnn", "bits", "search"), ("recurrent", "class", None)],
)
def test_sampling_labelling_and_a_step_stay_on_the_device(kind, head, labels):
    problem = hhqec.make_problem("depolarizing", d=3, p=0.01, p_measure=0.01)
    network = build_network(problem, hhqec.ModelConfig(kind=kind, head=head, width=4, depth=1)).to("meta")
    sampler, optimizer = LabelledSampler(problem, labels, "meta"), Soap(network.parameters(), 0.01)
    with LikeCuda():
        batch = sampler.sample(64, seed=0)
        network.loss(batch).backward()
        optimizer.step()
        outputs = [*batch, *network.predict(batch.detectors), problem.correction(batch.detectors, batch.observables)]
        outputs.append(problem.code.representative(torch.zeros(64, 9, dtype=torch.uint8, device="meta"), "X"))
    assert all(tensor.is_meta and len(tensor) == 64 for tensor in outputs)


def test_the_hybrids_network_stays_on_the_device(flag_problem):
    network = build_network(flag_problem, hhqec.ModelConfig(kind="hybrid")).to("meta")
    features = network.inputs(flag_problem.sampler().sample(5, 0).detectors.numpy())
    with LikeCuda():
        assert network(features).is_meta


def test_the_check_itself_catches_mistakes():
    whole = torch.ones(2, 2, dtype=torch.int64, device="meta")
    for mistake in (lambda: whole @ whole, lambda: whole[torch.tensor([0])]):
        with pytest.raises(AssertionError), LikeCuda():
            mistake()


@pytest.mark.parametrize("accelerator", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.parametrize("kind", ["ffnn", "hybrid", "recurrent"])
def test_training_in_bfloat16_learns(kind, accelerator):
    problem = hhqec.make_problem("bitflip", d=3, p=0.005)
    trainer = hhqec.TrainerConfig(
        steps=120, batch_size=256, lr=0.03, precision="bf16-mixed", accelerator=accelerator, validation_shots=100
    )
    decoder = hhqec.fit(problem, model=hhqec.ModelConfig(kind=kind, width=16, depth=1), trainer=trainer, progress=False)
    batch = problem.sampler(accelerator).sample(10_000, 0)
    assert (decoder.decode_batch(batch.detectors) != batch.observables.cpu().numpy()).mean() < 0.06
