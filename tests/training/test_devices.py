"""Device mistakes, caught without a GPU. The last test runs where there is one."""

from types import SimpleNamespace

import pytest
import stim
import torch
from torch.utils._python_dispatch import TorchDispatchMode
from torch.utils._pytree import tree_leaves

import hhqec
from hhqec.training.loop import data_and_steps
from hhqec.training.plan import make_plan
from hhqec.training.soap import Soap
from hhqec.training.sources import Share


def build_network(problem, config):
    return hhqec.DecoderModule(problem, config).network


class LikeCuda(TorchDispatchMode):
    """Meta tensors already refuse to give values to the host. This also refuses mixed devices and integer products."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        tensors = [leaf for leaf in tree_leaves((args, kwargs)) if isinstance(leaf, torch.Tensor) and leaf.ndim]
        assert len({tensor.device for tensor in tensors}) <= 1 or "copy" in str(operation), f"{operation} mixes devices"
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
    sampler, optimizer = problem.sampler("meta", labels=labels), Soap(network.parameters(), 0.01)
    with LikeCuda():
        batch = sampler.sample(64, seed=0)
        network.loss(batch).backward()
        optimizer.step()
        outputs = [*batch, *network.predict(batch.detectors), problem.correction(batch.detectors, batch.observables)]
        outputs.append(problem.code.representative(torch.zeros(64, 9, dtype=torch.uint8, device="meta"), "X"))
    assert all(tensor.is_meta and len(tensor) == 64 for tensor in outputs)


@pytest.mark.parametrize(("noise", "d"), [("depolarizing", 3), ("bitflip", 7), ("bitflip", 9), ("circuit", 5)])
def test_every_default_model_trains_without_a_value_reaching_the_host(noise, d):
    problem = hhqec.make_problem(noise, d=d, p=0.002)
    plan = make_plan(problem, build_network(problem, None), hhqec.TrainerConfig(validation_shots=1))
    module = hhqec.DecoderModule(problem, plan.network).to("meta")
    source, optimizer = data_and_steps(plan)[0].source, module.configure_optimizers()
    with LikeCuda():
        module.loss(next(source.batches(0, Share(device="meta")))).backward()
        optimizer.step()
    assert all(weights.grad.is_meta for weights in module.parameters())


def test_recurrent_layers_stay_out_of_autocast(flag_problem):
    network, seen = build_network(flag_problem, hhqec.ModelConfig(kind="recurrent", width=4)), []
    network.gru.register_forward_pre_hook(
        lambda _, inputs: seen.append((inputs[0].dtype, torch.is_autocast_enabled("cpu")))
    )
    with torch.autocast("cpu", torch.bfloat16):
        network(flag_problem.sampler().sample(2, 0).detectors)
    assert seen == [(torch.float32, False)]


def test_exclusive_channels_are_sampled_on_the_device():
    circuit = stim.Circuit("HERALDED_ERASE(0.1) 0\nDETECTOR rec[-1]\nM 0\nOBSERVABLE_INCLUDE(0) rec[-1]")
    sampler = hhqec.Problem.from_circuit(circuit).sampler("meta")
    with LikeCuda():
        assert sampler.sample(64, seed=0).detectors.is_meta


def test_the_check_itself_catches_mistakes():
    whole = torch.ones(2, 2, dtype=torch.int64, device="meta")
    for mistake in (lambda: whole @ whole, lambda: whole[torch.tensor([0])]):
        with pytest.raises(AssertionError), LikeCuda():
            mistake()


@pytest.mark.parametrize("accelerator", ["cpu", pytest.param("cuda", marks=pytest.mark.cuda)])
@pytest.mark.parametrize("kind", ["ffnn", "hybrid", "recurrent"])
def test_training_in_bfloat16_learns(kind, accelerator):
    """The shots come from other rates than the model's, so that even a hybrid has something to learn."""
    model, device = (
        hhqec.Problem.from_dem(stim.DetectorErrorModel(f"error({p}) D0 L0\nerror({q}) D0 D1\nerror({q}) D1"))
        for p, q in ((0.2, 0.1), (0.01, 0.3))
    )
    training, test = (device.sampler().sample(5000, seed) for seed in range(2))

    def errors(lr):
        trainer = hhqec.TrainerConfig(steps=100, lr=lr, precision="bf16-mixed", accelerator=accelerator)
        config = hhqec.ModelConfig(kind=kind, width=16, depth=1)
        decoder = hhqec.fit(model, model=config, trainer=trainer, shots=training[:2], progress=False)
        return (decoder.decode_batch(test.detectors) != test.observables.numpy()).mean()

    assert errors(0.03) < 0.02
    assert kind != "hybrid" or errors(0) > 0.05


class NoFloat64(TorchDispatchMode):
    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        result = operation(*args, **(kwargs or {}))
        assert not any(
            x.is_meta and x.dtype == torch.float64 for x in tree_leaves(result) if isinstance(x, torch.Tensor)
        )
        return result


@pytest.mark.parametrize("model", ["ffnn", "likelihood", "recurrent"])
def test_a_device_with_no_float64_as_on_a_mac_gets_none(model, monkeypatch):
    """Meta tensors stand in for MPS."""
    for user in ("data", "module"):
        monkeypatch.setattr(f"hhqec.training.{user}.has_float64", lambda device: device.type != "meta")
    problem = hhqec.make_problem("bitflip", d=3, p=0.01)
    module, data = hhqec.DecoderModule(problem, model), hhqec.ShotDataModule(problem, 8, teacher=model == "ffnn")
    strategy, loop = SimpleNamespace(root_device=torch.device("meta")), SimpleNamespace(total_batch_idx=-1)
    data.trainer = SimpleNamespace(
        strategy=strategy, fit_loop=loop, global_rank=0, world_size=1, check_val_every_n_epoch=None
    )
    with NoFloat64():
        batch = next(iter(data.train_dataloader())).to("meta")
        module.to("meta").loss(batch).backward()
        module.configure_optimizers().step()
        module.on_validation_epoch_start()
    assert module._sums.is_cpu
