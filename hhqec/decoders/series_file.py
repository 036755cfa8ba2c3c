"""The decoder file of a series of jobs, which holds a decoder for each job and those that the jobs share.

It is the file of one shared decoder, and opens as that. Each *member* is a whole decoder file of its own, stored as a
tensor of bytes, and the metadata key "hhqec_series" lists them.
"""

import json
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import NamedTuple

import numpy as np
import safetensors
import safetensors.torch
import torch

from hhqec.base.files import atomic
from hhqec.decoders.file import MEMBER_PREFIX, reported_as_damage

_KEY = "hhqec_series"


class Member(NamedTuple):
    """What a member decodes.

    Attributes:
        group, patch: its patch and basis, with and without the table's labels.
        dataset: the fingerprint of its job's shots, or None for a decoder that the jobs share.
    """

    group: str
    patch: str
    detectors: int
    dataset: str | None


def write_series(path: Path, members: Sequence[tuple[Member, Path]]) -> None:
    """Join decoder files into one, which opens as the first of them."""
    with safetensors.safe_open(members[0][1], "pt") as first:
        metadata, names = first.metadata(), first.keys()
        tensors = {name: first.get_tensor(name) for name in names}
    for index, (_, file) in enumerate(members):
        tensors[f"{MEMBER_PREFIX}{index}"] = torch.from_numpy(np.memmap(file, np.uint8, mode="c"))
    with atomic(path) as temporary:
        mode, listing = temporary.stat().st_mode, json.dumps([each for each, _ in members])
        safetensors.torch.save_file(tensors, temporary, metadata | {_KEY: listing})
        temporary.chmod(mode)  # safetensors leaves its file readable by its owner alone.


def members_of(path: Path) -> list[Member]:
    """Return the members of a file that has already been opened as a decoder. An ordinary one has none."""
    with reported_as_damage(path), safetensors.safe_open(path, "pt") as file:
        return [Member(*each) for each in json.loads(file.metadata().get(_KEY, "[]"))]


@contextmanager
def member_file(path: Path, index: int) -> Iterator[Path]:
    """Yield a temporary copy of a member's own file."""
    with TemporaryDirectory() as folder:
        with safetensors.safe_open(path, "pt") as file:
            (copy := Path(folder, path.name)).write_bytes(file.get_tensor(f"{MEMBER_PREFIX}{index}").numpy().tobytes())
        yield copy
