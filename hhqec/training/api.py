"""Training from Python."""

from typing import Any

import numpy as np
import torch

from hhqec.config import ModelConfig, TrainerConfig
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.protocol import as_bytes
from hhqec.errors import InputError
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch
from hhqec.training.training import Training


def fit(
    problem: Problem,
    *,
    model: ModelConfig | None = None,
    trainer: TrainerConfig | None = None,
    labels: str = "reduce",
    seed: int = 0,
    init: NeuralDecoder | None = None,
    shots: tuple[Any, Any] | None = None,
    progress: bool = True,
) -> NeuralDecoder:
    """Train a decoder in memory, as `hhqec train` does. Keep it with `decoder.save(path)`.

    Args:
        init: a trained decoder to start from, which is left unchanged.
        shots: measured (detectors, observables) to train on in place of sampled shots. Test on others.

    >>> import hhqec
    >>> problem = hhqec.make_problem("bitflip", d=3, p=0.005)
    >>> decoder = hhqec.fit(problem, trainer=hhqec.TrainerConfig(steps=30), progress=False)
    >>> decoder.decode_batch([[0, 0, 0, 0]]).tolist()
    [[0]]
    """
    measured = None
    if shots is not None:
        detectors, observables = (torch.tensor(as_bytes(np.asarray(part), 1, "shots")) for part in shots)
        expected = [(len(detectors), problem.num_detectors), (len(detectors), problem.num_observables)]
        found = [tuple(detectors.shape), tuple(observables.shape)]
        if found != expected:
            raise InputError(f"Expected detectors and observables of shapes {expected}, found {found}.")
        measured = Batch(detectors, observables, detectors[:, :0])
    training = Training(
        problem,
        model or ModelConfig(),
        trainer or TrainerConfig(),
        labels=labels,
        seed=seed,
        init=init,
        measured=measured,
    )
    if measured is not None:
        training.provenance.measured.append({"dataset": "arrays", "select": "all"})
    training.check_hardware()
    return training.run(progress=progress)
