"""The public module, data module, `fit` and `compare`, as someone with a Trainer of their own uses them."""

import logging
from pathlib import Path

import lightning
import numpy as np
import pymatching
import pytest
import sinter
import torch
from lightning.pytorch.callbacks import EarlyStopping, ModelCheckpoint
from lightning.pytorch.loggers import CSVLogger, TensorBoardLogger, WandbLogger
from torch import nn

import hhqec

PROBLEM = hhqec.make_problem("bitflip", d=3, p=0.005)
QUICK = hhqec.TrainerConfig(steps=6, batch_size=32, validation_shots=50, validations=2)
pytestmark = pytest.mark.usefixtures("run")


def mlp():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(4, 32), nn.ReLU(), nn.Linear(32, 1))


def trainer_with(**arguments):
    return lightning.Trainer(
        **{"enable_progress_bar": False, "enable_model_summary": False, "logger": False} | arguments
    )


class Rates(lightning.Callback):
    def __init__(self):
        self.seen = []

    def on_train_batch_end(self, trainer, *_):
        self.seen.append(trainer.optimizers[0].param_groups[0]["lr"])


def test_stock_callbacks_and_resuming_from_their_checkpoint():
    def trained(resume=None):
        module = hhqec.DecoderModule(PROBLEM, network=mlp(), lr=0.02)
        callbacks = [EarlyStopping("val/logical_error_rate", patience=9), ModelCheckpoint("kept", save_top_k=-1)]
        trainer = trainer_with(max_steps=600, val_check_interval=100, callbacks=callbacks, logger=CSVLogger("logs"))
        trainer.fit(module, hhqec.ShotDataModule(PROBLEM, batch_size=256), ckpt_path=resume)
        return module

    whole = trained().decoder()
    for step in (300, 400):
        assert trained(next(Path("kept").glob(f"*step={step}.ckpt"))).decoder().weights_hash == whole.weights_hash
    assert "val/logical_error_rate" in Path("logs/lightning_logs/version_0/metrics.csv").read_text()
    neural, exact = hhqec.compare(PROBLEM, [whole, "exact"])
    assert neural.errors <= 1.03 * exact.errors

    whole.save("mine.safetensors")
    with pytest.raises(hhqec.InputError, match="never imports code"):
        hhqec.load_decoder("mine.safetensors")
    with pytest.raises(hhqec.InputError, match="do not fit"):
        hhqec.load_decoder("mine.safetensors", network=nn.Linear(4, 1))
    assert hhqec.load_decoder("mine.safetensors", network=mlp()).weights_hash == whole.weights_hash


def test_validate_and_test_log_the_decoders_error_rate():
    module = hhqec.DecoderModule(PROBLEM, hhqec.load_decoder("bitflip_d3").network)
    data = hhqec.ShotDataModule(PROBLEM, test_shots=5000)
    shots = [torch.cat(part) for part in zip(*data.test_dataloader(), strict=True)]
    rate = ((module(shots[0]) > 0) != shots[1]).float().mean().item()
    assert trainer_with().test(module, data)[0]["test/logical_error_rate"] == pytest.approx(rate)
    assert trainer_with().validate(module, data)[0]["val/logical_error_rate"] == pytest.approx(0.042, abs=0.006)


@pytest.mark.parametrize("length", [{"max_steps": 40}, {"max_epochs": 2}])
def test_the_learning_rate_follows_the_trainer(length):
    rates, data = Rates(), hhqec.ShotDataModule(PROBLEM, 8, steps_per_epoch=20, validation_shots=8)
    trainer_with(callbacks=[rates], **length).fit(hhqec.DecoderModule(PROBLEM, lr=0.1), data)
    assert len(rates.seen) == 40 and max(rates.seen) == 0.1 and 0 < rates.seen[-1] < 0.005


def test_tensorboard_and_wandb():
    events = pytest.importorskip("tensorboard.backend.event_processing.event_accumulator")
    board, weights_and_biases = TensorBoardLogger("board"), WandbLogger(offline=True)
    trainer = trainer_with(max_steps=4, val_check_interval=2, logger=[board, weights_and_biases], log_every_n_steps=1)
    trainer.fit(hhqec.DecoderModule(PROBLEM), hhqec.ShotDataModule(PROBLEM, 8, validation_shots=8))
    logged = set(weights_and_biases.experiment.summary.keys())
    weights_and_biases.experiment.finish()
    logged &= set(events.EventAccumulator(board.log_dir).Reload().Tags()["scalars"])
    assert {"train/loss", "val/loss", "val/logical_error_rate"} <= logged


def test_fit_takes_callbacks_networks_names_and_paths_and_leaves_logging_alone():
    def state():
        loggers = [logging.getLogger(name) for name in ("", "lightning.pytorch", "lightning.fabric")]
        return [(logger.level, list(logger.handlers)) for logger in loggers]

    before, rates, network = state(), Rates(), mlp()
    decoder = hhqec.fit(PROBLEM, network=network, trainer=QUICK, callbacks=[rates], progress=False)
    assert len(rates.seen) == 6 and state() == before
    assert torch.equal(decoder.network.module[0].weight, network[0].weight)
    assert not torch.equal(network[0].weight, mlp()[0].weight)

    PROBLEM.dem.to_file("model.dem")
    for name, part in zip(("dets.npy", "obs.npy"), PROBLEM.sampler().sample(500, 0), strict=False):
        np.save(name, part)
    tuned = hhqec.fit("model.dem", init="bitflip_d3", shots=("dets.npy", "obs.npy"), trainer=QUICK, progress=False)
    assert tuned.provenance.measured[0]["select"] == "0:500"
    assert hhqec.fit(PROBLEM, model="paper", trainer=QUICK, progress=False).model["head"] == "bits"


def test_compare_uses_the_same_shots_for_every_kind_of_decoder():
    graph = pymatching.Matching.from_detector_error_model(PROBLEM.dem)
    rows = hhqec.compare(PROBLEM, ["matching", graph, sinter.BUILT_IN_DECODERS["pymatching"], "matching"], shots=20_000)
    assert len({row.errors for row in rows}) == 1 and len({row.strong_id for row in rows}) == 4
    (named,) = hhqec.compare(PROBLEM, {"mine": "matching"}, shots=20_000, seed=1)
    assert named.decoder == "mine" and named.errors != rows[0].errors


@pytest.mark.parametrize(
    "call",
    [
        lambda: hhqec.fit("bitflip"),
        lambda: hhqec.fit(5),
        lambda: hhqec.fit(PROBLEM, model=mlp()),
        lambda: hhqec.fit(PROBLEM, model="transformer"),
        lambda: hhqec.fit(PROBLEM, trainer={"steps": 3}),
        lambda: hhqec.fit(PROBLEM, network=7),
        lambda: hhqec.fit(PROBLEM, init=7),
        lambda: hhqec.fit(PROBLEM, seed="one"),
        lambda: hhqec.fit(PROBLEM, callbacks=[print]),
        lambda: hhqec.fit(PROBLEM, shots=np.zeros((5, 4))),
        lambda: hhqec.TrainerConfig(steps="many"),
        lambda: hhqec.make_problem("bitflip", d="3", p=0.1),
        lambda: hhqec.DecoderModule(PROBLEM, nn.Linear(5, 1)),
        lambda: hhqec.DecoderModule(PROBLEM, nn.Linear(4, 2)),
        lambda: hhqec.DecoderModule(PROBLEM, nn.ReLU()),
        lambda: hhqec.ShotDataModule(PROBLEM, batch_size=0.5),
        lambda: hhqec.compare(PROBLEM, "matching"),
        lambda: hhqec.compare(PROBLEM, [mlp()]),
        lambda: hhqec.compare(PROBLEM, ["bitflip_d5"]),
        lambda: hhqec.load_decoder(None),
    ],
)
def test_a_wrong_type_gets_an_input_error(call):
    with pytest.raises(hhqec.InputError):
        call()


def test_type_checkers_see_every_public_name():
    source = Path(hhqec.__file__)
    assert all(f" import {name} as {name}\n" in source.read_text() for name in hhqec.__all__)
    assert (
        all(getattr(hhqec, name).__name__ == name for name in hhqec.__all__) and source.with_name("py.typed").exists()
    )
