"""A network that finds the leaked qubits, and lets a sum over faults decode.

It gives each site's log-odds of being leaked. The faults that a leak there causes are then made likelier, by that
chance times its `trust`. The sampler knows which sites were leaked, so every shot has thousands of labels, and a
training step needs no sum. On shots without labels, it is fine-tuned through the sum or through the matcher's gap.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from hhqec.decoders.trained import TrainedDecoder
from hhqec.models.network import Course, Targets
from hhqec.models.odds import OddsDecoder, OddsNetwork
from hhqec.problems.batches import Batch
from hhqec.problems.problem import LEAKS
from hhqec.problems.sampler import stream_seed
from hhqec.steering.head import OddsHead
from hhqec.steering.leak_beliefs import leak_beliefs_of
from hhqec.steering.leak_rates import sharpened
from hhqec.transmons.problem import leakage_of
from hhqec.transmons.sites import sites_of

_STEPS, _LR, _FIRST_TRUST = 2500, 0.01, 0.5
# A batch, a validation and the calibration of the chances each hold about so many sites.
_BATCH_SITES, _VALIDATION_SITES, _CALIBRATION_SITES = 18_240, 1 << 21, 1 << 21
_MOST_BATCH, _VALIDATION_SHOTS = 256, (16, 8000)
# The training's leakage is raised until this share of the sites is leaked.
_TRAINING_SHARE, _MOST_BOOST = 0.015, 10


class LeakFinder(OddsNetwork):
    """A network whose output is each site's log-odds of being leaked.

    Attributes:
        stretch: the slope and the offset that turn those into calibrated log-odds.
    """

    stretch: Tensor

    def look_for_leaks(self, *, beliefs: bool = True) -> None:
        """Attach the sum that it steers. A subclass calls this in `__init__`."""
        self.steer(OddsHead(self.problem, beliefs=beliefs, leaks=True), LEAKS)
        self.targets = Targets(labels=LEAKS if leakage_of(self.problem) else None)
        self.trust.fill_(_FIRST_TRUST)
        self.register_buffer("stretch", torch.tensor([1.0, 0.0]))

    @property
    def finds_leaks(self) -> bool:
        return bool(self.trust)

    def leak_chances(self, shots: Tensor) -> Tensor:
        # ONNX Runtime's sigmoid loses the small chances.
        return 1 / (1 + (-self.stretch[0] * self(shots) - self.stretch[1]).clamp(max=30).exp())

    def steering(self, shots: Tensor) -> Callable[[Tensor | float], Tensor]:
        chances = sharpened(self.leak_chances(shots))
        return lambda trust: self.head.base(shots, trust * chances)

    def recipe(self, *, taught: bool, measured: int | None) -> dict[str, Any]:
        if measured or not self.targets.labels:
            return super().recipe(taught=taught, measured=measured)
        sites, share = len(sites_of(self.problem)), float(leak_beliefs_of(self.problem).mean_chances().mean())
        return {
            "steps": _STEPS,
            "batch_size": int(np.clip(_BATCH_SITES // sites, 1, _MOST_BATCH)),
            "lr": _LR,
            "boost": round(float(np.clip(_TRAINING_SHARE / share, 1, _MOST_BOOST)), 1),
            "validation_shots": int(np.clip(_VALIDATION_SITES // sites, *_VALIDATION_SHOTS)),
        }

    def loss(self, batch: Batch) -> Tensor:
        if batch.labels.shape[1]:
            return functional.binary_cross_entropy_with_logits(self(batch.detectors), batch.labels.float())
        return self.head.loss(batch.detectors, self.steering(batch.detectors)(_FIRST_TRUST), batch.observables)

    def weighed(self, network: Any, course: Course) -> TrainedDecoder:
        if self.targets.labels and course.held_out is None:
            network.calibrate_chances()
        return super().weighed(network, course)

    def calibrate_chances(self) -> None:
        """Fit `stretch` to fresh shots. That undoes the raised leakage of the training."""
        shots = max(1, _CALIBRATION_SITES // len(sites_of(self.problem)))
        batch = self.problem.sampler(labels=LEAKS).sample(shots, stream_seed("leak chances"))
        with torch.no_grad():
            log_odds = torch.cat([*map(self, OddsDecoder(self).blocks(batch.detectors.numpy()))]).cpu()
        stretch, usual = torch.tensor([1.0, 0.0], requires_grad=True), torch.tensor([1.0, 0.0])
        optimizer = torch.optim.LBFGS([stretch], line_search_fn="strong_wolfe")

        def loss() -> Tensor:
            optimizer.zero_grad()
            stretched = stretch[0] * log_odds + stretch[1]
            total = functional.binary_cross_entropy_with_logits(stretched, batch.labels.float(), reduction="sum")
            # A weak pull keeps the fit sensible where these shots hold hardly any leak.
            (total := (total + (stretch - usual).square().sum()) / (1 + batch.labels.sum())).backward()
            return total

        optimizer.step(loss)
        self.stretch.copy_(stretch.detach())
