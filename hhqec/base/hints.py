"""Guessing which key a user meant by one that does not exist."""

import difflib
from collections.abc import Collection

# The field's usual names for our keys.
_NAMES = {
    "d": "distance code_distance dist",
    "p": "error_rate physical_error_rate noise_rate probability prob per",
    "rounds": "r cycles num_rounds n_rounds nrounds",
    "basis": "b memory_basis",
    "noise": "noise_model error_model channel",
    "shots": "max_shots num_shots n_shots nshots samples",
    "max_errors": "errors",
    "dets": "detectors_file detection_events syndromes events",
    "obs": "observables obs_flips",
    "dem": "detector_error_model",
    "circuit": "circuits stim",
    "calibration": "backend chip",
    "decoders": "decoder",
    "decoder": "decoders",
    "out": "output outdir out_dir output_dir save_dir",
    "init": "checkpoint ckpt ckpt_path pretrained",
    "trainer.lr": "learning_rate",
    "trainer.steps": "iterations iters num_steps n_steps",
    "trainer.epochs": "num_epochs n_epochs",
    "trainer.batch_size": "batch batchsize bs",
    "trainer.devices": "gpus num_gpus",
    "trainer.accelerator": "device",
    "model.width": "hidden hidden_size hidden_dim units",
    "model.depth": "layers num_layers n_layers",
}
_LEAST_LIKENESS = 0.75


def meant(key: str, known: Collection[str]) -> str | None:
    """Return the known key that was probably meant, or None if none is close.

    It may go by another name in the field, lie in another section, or be misspelt.
    """
    section, _, name = key.lower().replace("-", "_").rpartition(".")
    # A section's name would make all of its keys look alike.
    last_names = {
        each.rpartition(".")[2]: each for each in sorted(known, key=lambda k: k.rpartition(".")[0] == section)
    }
    renamed = [ours for ours, others in _NAMES.items() if name in others.split() and ours in known]
    if renamed or name in last_names:
        return renamed[0] if renamed else last_names[name]
    close = difflib.get_close_matches(name, last_names, 1, _LEAST_LIKENESS)
    return last_names[close[0]] if close else None
