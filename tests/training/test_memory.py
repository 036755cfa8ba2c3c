"""A GPU run must fit its memory, and compute what a CPU does. Meta tensors stand in for a 40 GB A100."""

import lightning
import numpy as np
import pytest
import torch
from torch.utils._python_dispatch import TorchDispatchMode

import hhqec
from hhqec.base.memory import RUNS_PER_GPU, PeakMemory, shots_that_fit
from hhqec.models.start import make_start
from hhqec.node import checks
from hhqec.shots.measured import as_measured
from hhqec.sums import exact_torch
from hhqec.training.loop import data_and_steps
from hhqec.training.micro_batches import accumulated_loss
from hhqec.training.plan import make_plan
from hhqec.training.presets import named_config
from hhqec.training.sources import Share

LEAKAGE = hhqec.Leakage(gate=0.0002, measure=0.002, lifetime=12.5)


def circuit(d, rounds, basis="Z", readout=None):
    plain = hhqec.make_problem("circuit", d=d, p=0.001, rounds=rounds, basis=basis)
    return hhqec.on_transmons(plain, leakage=LEAKAGE, readout=readout) if readout else plain


PROBLEMS = {
    "depolarizing 7": lambda: hhqec.make_problem("depolarizing", d=7, p=0.005),
    "d=3, 9 rounds": lambda: circuit(3, 9),
    "d=3, 60 rounds": lambda: circuit(3, 60),
    "d=3, IQ points": lambda: circuit(3, 6, readout="analog"),
    "d=5": lambda: circuit(5, 5),
    "d=5, X": lambda: circuit(5, 15, "X"),
    "d=5, leakage": lambda: circuit(5, 15, readout="bits"),
    "d=7": lambda: circuit(7, 21),
}


class ZerosForTheHost(TorchDispatchMode):
    """Meta tensors have no values. This gives the host zeros, so that a whole decoder can run on them."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if operation is torch.ops.aten._to_copy.default and args[0].is_meta and str(kwargs.get("device")) == "cpu":
            return torch.full(args[0].shape, 1e-3).to(kwargs.get("dtype", args[0].dtype))
        return operation(*args, **kwargs)


def peak_gigabytes(problem, model, measured=False):
    """Of a training step, a validation and a test, each with its weights and the optimiser's state."""
    config, trainer = named_config(model)
    shots = as_measured(problem.sampler().sample(20_000, 0)[:2], problem) if measured else None
    network = make_start(problem, config, "measured" if measured else "streamed", needs_network=True).model
    data = data_and_steps(make_plan(problem, network, trainer, measured=shots))[0]
    module = hhqec.DecoderModule(problem, network)
    decoder = None if measured else network.decoder()
    with ZerosForTheHost(), PeakMemory() as memory:
        optimizer = module.to("meta").configure_optimizers()
        module.step_loss(next(data.source.batches(0, Share(device="meta")))).backward()
        optimizer.step()
        with torch.no_grad():
            module.eval().on_validation_epoch_start()
            module.validation_step(next(iter(data.val_dataloader())).to("meta"), 0)
            if decoder:
                decoder.to("meta")
                decoder.network.predict(next(decoder.blocks(np.zeros((65_536, problem.num_inputs), np.uint8))))
    return memory.peak / 1e9


def case(problem, model, measured=False, quick=False):
    return pytest.param(problem, model, measured, id=f"{problem}: {model}", marks=[pytest.mark.slow] * (not quick))


@pytest.mark.parametrize(
    ("problem", "model", "measured"),
    [
        case("depolarizing 7", "auto", quick=True),
        case("depolarizing 7", "ffnn_a100", quick=True),
        case("depolarizing 7", "paper", quick=True),
        case("d=3, 9 rounds", "likelihood", measured=True),
        case("d=3, 9 rounds", "steered_a100"),
        case("d=3, 60 rounds", "steered"),
        case("d=3, 60 rounds", "recurrent_a100"),
        case("d=3, IQ points", "auto"),
        case("d=3, IQ points", "steered_a100"),
        case("d=5", "steered_a100"),
        case("d=5", "recurrent_a100"),
        case("d=5, X", "steered_a100"),
        case("d=5, leakage", "auto"),
        case("d=5, leakage", "steered_a100"),
        case("d=7", "steered"),
        case("d=7", "steered_a100"),
        case("d=7", "recurrent"),
    ],
)
def test_every_default_and_preset_trains_and_tests_within_30_gb(problem, model, measured):
    assert 0.001 < peak_gigabytes(PROBLEMS[problem](), model, measured) < 30


@pytest.mark.slow
def test_sixteen_packed_runs_share_the_gpu(monkeypatch):
    monkeypatch.setenv(RUNS_PER_GPU, "16")
    assert 16 * peak_gigabytes(PROBLEMS["d=3, 60 rounds"](), "steered") < 30


def test_the_public_sum_takes_any_number_of_shots_with_rates_of_their_own():
    layer = hhqec.ExactSum(circuit(3, 3)).to("meta")
    rates, shots = layer.rates.expand(400_000, -1), torch.zeros(400_000, 32, dtype=torch.uint8, device="meta")
    with PeakMemory() as memory:
        layer(shots, rates)
    assert 5e9 < memory.peak < 22e9


def test_micro_batches_give_the_whole_batchs_loss_and_gradient(flag_problem):
    module = hhqec.DecoderModule(flag_problem, hhqec.ModelConfig(kind="recurrent", width=4))
    batch, found = flag_problem.sampler().sample(50, 0), []
    for loss_of in (module.loss, lambda whole: accumulated_loss(module, module.loss, whole.split(16))):
        module.zero_grad()
        (loss := loss_of(batch)).backward()
        found.append(torch.cat([loss.detach()[None], *(each.grad.flatten() for each in module.parameters())]))
    assert torch.allclose(*found, atol=1e-6)


def test_measuring_a_network_leaves_no_trace():
    network, shots = torch.nn.Sequential(torch.nn.Dropout(), torch.nn.BatchNorm1d(3)), torch.ones(5, 3)
    before = torch.get_rng_state()
    assert shots_that_fit(network, lambda rows: network(shots[rows]), shots) > 1000
    assert torch.equal(before, torch.get_rng_state()) and not network[1].running_mean.any()


class Tf32(TorchDispatchMode):
    """Rounds the factors of float32 products to ten bits wherever a GPU would."""

    def __torch_dispatch__(self, operation, types, args=(), kwargs=None):
        is_product = operation.overloadpacket.__name__ in ("mm", "bmm")
        if is_product and args[0].dtype == torch.float32 and torch.get_float32_matmul_precision() != "highest":
            args = [((each.contiguous().view(torch.int32) + 4096) & ~8191).view(torch.float32) for each in args]
        return operation(*args, **(kwargs or {}))


@pytest.mark.slow
@pytest.mark.parametrize("precision", ["32-true", "bf16-mixed"])
def test_the_sum_keeps_float32_under_tf32_and_the_check_would_notice(flag_problem, monkeypatch, precision):
    monkeypatch.setattr(hhqec.TrainerConfig, "uses_gpu", True)
    with Tf32():
        assert checks._sums(flag_problem, "cpu", precision)[0]
        monkeypatch.setattr(exact_torch, "exact_product", torch.matmul)
        assert not checks._sums(flag_problem, "cpu", precision)[0]


@pytest.mark.parametrize(("d", "model"), [(3, "steered"), (3, "likelihood"), (5, "likelihood")])
def test_a_validation_may_come_before_the_training(monkeypatch, tmp_path, d, model):
    monkeypatch.setattr("hhqec.sums.exact.CompiledSum.takes", lambda *_: False)  # The form that a GPU runs.
    problem = circuit(d, 2)
    module, data = hhqec.DecoderModule(problem, model), hhqec.ShotDataModule(problem, 8, validation_shots=8)
    trainer = lightning.Trainer(max_steps=1, barebones=True, accelerator="cpu", default_root_dir=tmp_path)
    trainer.validate(module, data, verbose=False)
    trainer.fit(module, data)
    assert trainer.global_step == 1


@pytest.mark.slow
def test_an_exported_sum_works_through_its_shots_in_blocks(monkeypatch, tmp_path):
    from hhqec.decoders.onnx_export import export_onnx

    onnx, runtime = pytest.importorskip("onnx"), pytest.importorskip("onnxruntime")
    monkeypatch.setattr("hhqec.base.memory._CPU_BYTES", 1 << 20)
    decoder = hhqec.DecoderModule(circuit(3, 1), "steered").network.decoder()
    export_onnx(decoder, tmp_path / "m.onnx")
    onnx.checker.check_model(model := onnx.load(tmp_path / "m.onnx"))
    assert 1 < onnx.numpy_helper.to_array(model.graph.initializer[-1]) < 200
    shots = decoder.problem.sampler(boost=10).sample(501, 0).detectors.numpy()
    flips, _ = runtime.InferenceSession(tmp_path / "m.onnx").run(None, {"detectors": shots.astype(np.float32)})
    assert flips.any() and np.array_equal(flips, decoder.decode_batch(shots))
