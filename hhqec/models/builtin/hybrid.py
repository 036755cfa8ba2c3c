"""A network that says which faults happened, and the pruned sum over faults, which it guides.

The network is a few passes between the detectors and their faults, as in `sums/outlook.py`, with a learned correction
to each. It learns from the faults that the sampler fired, with no decoder in the loop, so a training step never leaves
its device. Its weights do not depend on the problem's size. For decoding, the same passes run as compiled loops.

Where the exact sum is fast, or the pruned sum would be overwhelmed, the network is idle; see `models/pipeline.py`.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.config import ModelConfig, filled
from hhqec.errors import InputError
from hhqec.models.network import ExportedPart, Network
from hhqec.models.pipeline import Pipeline
from hhqec.problems.faults import to_matrix
from hhqec.problems.problem import Problem
from hhqec.problems.sampler import Batch
from hhqec.problems.structure import same_rounds_repeated
from hhqec.sums import outlook

# Faults times shots in a training batch.
_BATCH_FAULTS = 1 << 18
# Faults times states times shots in a validation.
_VALIDATION_WORK = 1 << 36
_MOST_LOG_ODDS = 30.0


def build(problem: Problem, config: ModelConfig) -> Network:
    return HybridNetwork(problem, filled(config, width=8, depth=outlook.PASSES))


class HybridNetwork(Network):
    training_labels = "faults"
    entry_faults: Tensor
    entry_detectors: Tensor
    log_odds: Tensor
    log_totals: Tensor

    def __init__(self, problem: Problem, config: ModelConfig) -> None:
        assert config.width and config.depth
        self.pipeline = Pipeline(problem, config.effort, config.doubt)
        super().__init__(problem, config)
        self.hidden = nn.ModuleList(nn.Linear(outlook.FEATURES, config.width) for _ in range(config.depth))
        self.output = nn.ModuleList(nn.Linear(config.width, 2) for _ in range(config.depth))
        for parameter in self.output.parameters():
            nn.init.zeros_(parameter)

        count = problem.num_detectors
        entries = to_matrix(problem.faults, count + problem.num_observables)[:, :count].tocoo()
        rates = np.array([*problem.faults.values()]).clip(max=0.5)
        odds = rates / (1 - rates)
        totals = np.bincount(entries.col, odds[entries.row], count).clip(outlook.LEAST_EXPECTED, 1)
        for name, values in (("entry_faults", entries.row), ("entry_detectors", entries.col)):
            self.register_buffer(name, torch.from_numpy(values).long(), persistent=False)
        for name, values in (("log_odds", np.log(odds)), ("log_totals", np.log(totals))):
            self.register_buffer(name, torch.from_numpy(values).float()[:, None], persistent=False)

    def forward(self, detectors: Tensor) -> Tensor:
        """(shots, detectors) to the log-odds that each fault happened, (shots, faults)."""
        fired = detectors.T.float()
        totals = self.log_totals.expand_as(fired)
        potentials = torch.where(fired > 0, outlook.FIRST_POWER * totals, totals)
        for hidden, output in zip(self.hidden, self.output, strict=True):
            # ONNX Runtime's sigmoid loses the small chances.
            odds = self._fault_logits(potentials).clamp(max=_MOST_LOG_ODDS).exp()
            chances = (odds / (1 + odds)).index_select(0, self.entry_faults)
            expected = _summed(chances, self.entry_detectors, totals * 0 + outlook.LEAST_EXPECTED).log()
            scaled = [outlook.FEATURE_SCALE * feature for feature in (potentials, expected, totals)]
            for_quiet, for_fired = output(hidden(torch.stack([fired, *scaled], dim=2)).relu()).float().unbind(2)
            if_quiet = (potentials + (expected - potentials).clamp(max=0)) / 2 + for_quiet
            potentials = torch.where(fired > 0, potentials - expected / 2 + for_fired, if_quiet)
            potentials = potentials.clamp(-outlook.MOST_POTENTIAL, outlook.MOST_POTENTIAL)
        return self._fault_logits(potentials).T

    def loss(self, batch: Batch) -> Tensor:
        """For each shot, summed over the faults."""
        if batch.labels.shape[1] != len(self.log_odds):
            raise InputError("model=hybrid learns from the faults of streamed shots. Give it a plain ShotDataModule.")
        logits = self(batch.detectors)
        return functional.binary_cross_entropy_with_logits(logits, batch.labels.float(), reduction="sum") / len(logits)

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """The loss is that of the decoder's probabilities for the observables."""
        flips, probabilities = self.predict(batch.detectors)
        logits = probabilities.logit(eps=1e-7)
        return flips, functional.binary_cross_entropy_with_logits(logits, batch.observables.float())

    def predict(self, detectors: Tensor) -> tuple[Tensor, Tensor]:
        flips, probabilities = self.pipeline.estimate(detectors.to("cpu", torch.uint8).numpy(), self.corrections())
        return torch.from_numpy(flips).to(detectors.device), torch.from_numpy(probabilities).float().to(
            detectors.device
        )

    def decide(self, detectors: Tensor) -> Tensor:
        return torch.from_numpy(self.pipeline.decide(detectors.to("cpu", torch.uint8).numpy(), self.corrections()))

    def logits(self, detectors: Tensor) -> Tensor:
        return self.predict(detectors)[1].logit(eps=1e-7)

    def corrections(self) -> outlook.Corrections:
        def stacked(layers: nn.ModuleList) -> np.ndarray:
            joined = [torch.column_stack([*layer.parameters()]) for layer in layers]
            return torch.stack(joined).detach().float().cpu().numpy()

        return outlook.Corrections(stacked(self.hidden), stacked(self.output))

    def switched_off(self) -> Network | None:
        return None if self.is_idle else HybridNetwork(self.problem, self.config)

    @property
    def is_idle(self) -> bool:
        return not self.pipeline.uses_network

    @property
    def most_validation_shots(self) -> int | None:
        if self.is_idle:
            return None
        return max(64, _VALIDATION_WORK // (max(1, len(self.log_odds)) * self.pipeline.effort))

    def recipe(self) -> dict[str, Any]:
        batch_size = int(np.clip(_BATCH_FAULTS // max(1, len(self.log_odds)), 2, 256))
        return {"steps": 1 if self.is_idle else 300, "batch_size": batch_size, "lr": 0.03, "boost": 1.0}

    def moved_to(self, problem: Problem) -> Network | None:
        if not same_rounds_repeated(self.problem, problem):
            return None
        network = HybridNetwork(problem, self.config).to(self.device)
        network.load_state_dict(self.state_dict())
        return network

    def exported_part(self) -> ExportedPart:
        count, faults = self.problem.num_detectors, len(self.log_odds)
        description = (
            f"This is a hybrid decoder, so the model is its network only: float32 detectors (shots, {count}) to the "
            f"log-odds of each fault (shots, {faults}). The sum over faults stays in hhqec."
        )
        return ExportedPart(self, torch.zeros(3, count), ["detectors", "faults"], description)

    def describe(self) -> str:
        return f"hybrid ({self.pipeline})"

    def _fault_logits(self, potentials: Tensor) -> Tensor:
        """Shots are the last axis, so that gathers move whole rows."""
        start = self.log_odds.expand(-1, potentials.shape[1])
        return _summed(potentials.index_select(0, self.entry_detectors), self.entry_faults, start)


def _summed(rows: Tensor, places: Tensor, start: Tensor) -> Tensor:
    return start.scatter_add(0, places[:, None].expand_as(rows), rows)
