"""Ordinary networks, under ordinary uses of a Trainer."""

import threading

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import Callback, GradientAccumulationScheduler
from lightning.pytorch.tuner import Tuner
from torch import nn

import hhqec
from hhqec.base.precision import gpu_matmul_precision, matmul_precision
from hhqec.training.soap import Soap

PROBLEM = hhqec.make_problem("bitflip", d=3, p=0.005)
SHOTS = PROBLEM.sampler().sample(3000, 0)
pytestmark = pytest.mark.usefixtures("run")


class Net(nn.Sequential):
    def __init__(self):
        super().__init__(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1))


class KeepsOutput(Net):
    def forward(self, detectors):
        self.last = [super().forward(detectors)]
        return self.last[0]


class Sparse(Net):
    def __init__(self, layout=torch.sparse_coo):
        super().__init__()
        self.register_buffer("neighbours", (torch.eye(4) + torch.eye(4).roll(1, 0) / 2).to_sparse(layout=layout))

    def forward(self, detectors):
        return super().forward((self.neighbours @ detectors.T).T)


def normed():
    return nn.Sequential(nn.utils.weight_norm(nn.Linear(4, 32)), nn.ReLU(), nn.Linear(32, 1))


def compiled_in_place():
    network = Net()
    network.compile(backend="eager")
    return network


def trainer(**keys):
    quiet = {
        "logger": False,
        "enable_checkpointing": False,
        "enable_progress_bar": False,
        "enable_model_summary": False,
    }
    return lightning.Trainer(**{"max_steps": 80, **quiet} | keys)


def data(**keys):
    return hhqec.ShotDataModule(PROBLEM, 256, validation_shots=300, **keys)


def error_rate(decoder):
    return (decoder.decode_batch(SHOTS.detectors) != SHOTS.observables.numpy()).mean()


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("make", "plain", "precision"),
    [
        (Net, Net, "64-true"),
        (Net, Net, "bf16-true"),
        (lambda: "ffnn", lambda: None, "64-true"),
        (lambda: "recurrent", lambda: None, "bf16-true"),
        (normed, normed, "32-true"),
        (KeepsOutput, KeepsOutput, "32-true"),
        (Sparse, Sparse, "32-true"),
        (lambda: Sparse(torch.sparse_csr), lambda: Sparse(torch.sparse_csr), "32-true"),
        (lambda: torch.compile(Net(), backend="eager"), Net, "32-true"),
        (compiled_in_place, Net, "32-true"),
    ],
)
def test_it_learns_and_its_file_gives_the_same_decoder(make, plain, precision):
    torch.manual_seed(0)
    module = hhqec.DecoderModule(PROBLEM, make(), lr=0.03)
    trainer(precision=precision).fit(module, data())
    (decoder := module.decoder()).save("file")
    loaded = hhqec.load_decoder("file", network=plain())
    assert error_rate(loaded) == error_rate(decoder) < 0.1 and loaded.weights_hash == decoder.weights_hash


def test_what_cannot_be_saved_is_refused_before_the_first_step():
    network = Net()
    network.lock = threading.Lock()
    with pytest.raises(hhqec.InputError, match=r"could not be saved.*lock"):
        hhqec.DecoderModule(PROBLEM, network)


def test_the_tuners_batch_size_is_used():
    shots = data()
    found = Tuner(trainer()).scale_batch_size(
        hhqec.DecoderModule(PROBLEM, Net()), datamodule=shots, init_val=16, max_trials=2
    )
    assert found != 256 and len(next(shots.batches()).detectors) == found


def test_no_batch_repeats_when_the_accumulation_changes():
    seen = []

    class Record(Callback):
        def on_train_batch_start(self, trainer, module, batch, index):
            seen.append(batch.detectors.numpy().tobytes())

    callbacks = [Record(), GradientAccumulationScheduler({0: 8, 2: 4, 4: 1})]
    trainer(max_steps=-1, max_epochs=6, callbacks=callbacks).fit(
        hhqec.DecoderModule(PROBLEM, Net()), data(steps_per_epoch=16)
    )
    assert len(set(seen)) == len(seen) == 96


@pytest.mark.parametrize("own", [False, True])
def test_a_module_loads_from_its_checkpoint(own):
    module = hhqec.DecoderModule(PROBLEM, Net() if own else hhqec.ModelConfig(width=5), lr=0.07)
    (fitter := trainer(max_steps=3)).fit(module, data())
    fitter.save_checkpoint("last.ckpt")
    if own:
        with pytest.raises(hhqec.InputError, match="network="):
            hhqec.DecoderModule.load_from_checkpoint("last.ckpt")
    loaded = hhqec.DecoderModule.load_from_checkpoint("last.ckpt", **{"network": Net()} if own else {})
    assert torch.equal(loaded(SHOTS.detectors), module(SHOTS.detectors)) and loaded.hparams["lr"] == 0.07


@pytest.mark.parametrize("interface", ["old", "new"])
def test_the_users_matmul_precision_is_followed_and_left_as_it_was(interface):
    if interface == "new" and not hasattr(torch.backends, "fp32_precision"):
        pytest.skip("this torch has one interface")
    with matmul_precision("highest"):
        if interface == "old":
            torch.set_float32_matmul_precision("medium")
        else:
            torch.backends.cuda.matmul.fp32_precision = "tf32"
        hhqec.fit(PROBLEM, network=Net, trainer=hhqec.TrainerConfig(steps=2, validation_shots=9), progress=False).save(
            "file"
        )
        with matmul_precision(gpu_matmul_precision()):  # As on a GPU, where Lightning reads the old interface.
            assert torch.get_float32_matmul_precision() == {"old": "medium", "new": "high"}[interface]
        assert torch.backends.cuda.matmul.fp32_precision == "tf32"


def test_soap_keeps_no_matrix_for_a_long_axis_and_still_learns():
    torch.manual_seed(0)
    layer, inputs = nn.Linear(30_000, 2), torch.randn(8, 30_000)
    optimizer, before = Soap(layer.parameters(), 1e-5), layer(inputs).square().mean()
    for _ in range(20):
        optimizer.zero_grad()
        layer(inputs).square().mean().backward()
        optimizer.step()
    assert optimizer.state[layer.weight]["bases"][1] is None and layer(inputs).square().mean() < before / 2
