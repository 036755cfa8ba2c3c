"""A network that says which faults happened, and the pruned sum over faults, which it guides.

The network is a few passes between the detectors and their faults, as in `sums/outlook.py`, with a learned correction
to each. It learns from the faults that the sampler fired, with no decoder in the loop, so a training step never leaves
its device. Its weights do not depend on the problem's size. For decoding, the same passes run as compiled loops.

Where the exact sum is fast, or the pruned sum would be overwhelmed, the network is idle; see `pipeline.py`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from hhqec.base import tuned
from hhqec.base.errors import InputError, check_at_least
from hhqec.base.typed import filled
from hhqec.decoders.classical import ClassicalDecoder
from hhqec.decoders.methods import Method
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.trained import NETWORK_OFF, Exported
from hhqec.legacy.guided_sum import FEATURE_SCALE, FEATURES, Corrections
from hhqec.legacy.moving import MovingDecoder
from hhqec.legacy.pipeline import Pipeline
from hhqec.models.effort import limit_effort
from hhqec.models.network import JointNetwork, Network, Targets, frozen_copy
from hhqec.problems.batches import Batch
from hhqec.problems.faults import to_matrix
from hhqec.problems.problem import FaultLabels, Problem
from hhqec.sums import outlook
from hhqec.sums.prediction import Prediction

# Faults times shots in a training batch.
_BATCH_FAULTS = 1 << 18
# Faults times states times shots in a validation.
_VALIDATION_WORK = 1 << 36
_MOST_LOG_ODDS = 30.0


@dataclass(frozen=True)
class Keys:
    width: int | None = None
    depth: int | None = None
    effort: int | None = None
    doubt: float | None = None

    def __post_init__(self) -> None:
        check_at_least(1, **{"model.width": self.width, "model.depth": self.depth})
        check_at_least(0, **{"model.doubt": self.doubt})
        limit_effort(self, "effort")


def build(problem: Problem, keys: Keys) -> Network:
    return HybridNetwork(problem, filled(keys, width=8, depth=tuned.OUTLOOK_PASSES))


class HybridNetwork(JointNetwork):
    entry_faults: Tensor
    entry_detectors: Tensor
    log_odds: Tensor
    log_totals: Tensor

    def __init__(self, problem: Problem, keys: Keys) -> None:
        assert keys.width and keys.depth
        self.pipeline = Pipeline(problem, keys.effort, keys.doubt)
        super().__init__(problem, keys)
        self.targets = Targets(observables=False, labels=FaultLabels.each_of(problem.faults))
        self.hidden = nn.ModuleList(nn.Linear(FEATURES, keys.width) for _ in range(keys.depth))
        self.output = nn.ModuleList(nn.Linear(keys.width, 2) for _ in range(keys.depth))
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
        """Map detectors (shots, detectors) to the log-odds that each fault happened, (shots, faults)."""
        fired = detectors.T.float()
        totals = self.log_totals.expand_as(fired)
        potentials = torch.where(fired > 0, tuned.FIRST_POTENTIAL_POWER * totals, totals)
        for hidden, output in zip(self.hidden, self.output, strict=True):
            # ONNX Runtime's sigmoid loses the small chances.
            odds = self._fault_logits(potentials).clamp(max=_MOST_LOG_ODDS).exp()
            chances = (odds / (1 + odds)).index_select(0, self.entry_faults)
            expected = _summed(chances, self.entry_detectors, totals * 0 + outlook.LEAST_EXPECTED).log()
            scaled = [FEATURE_SCALE * feature for feature in (potentials, expected, totals)]
            for_quiet, for_fired = output(hidden(torch.stack([fired, *scaled], dim=2)).relu()).float().unbind(2)
            if_quiet = (potentials + (expected - potentials).clamp(max=0)) / 2 + for_quiet
            potentials = torch.where(fired > 0, potentials - expected / 2 + for_fired, if_quiet)
            potentials = potentials.clamp(-outlook.MOST_POTENTIAL, outlook.MOST_POTENTIAL)
        return self._fault_logits(potentials).T

    def loss(self, batch: Batch) -> Tensor:
        """Return the cross-entropy against the faults that happened, summed over faults and averaged over shots."""
        if batch.labels.shape[1] != len(self.log_odds):
            raise InputError("model=hybrid learns from the faults of streamed shots. Give it a plain ShotDataModule.")
        logits = self(batch.detectors)
        return functional.binary_cross_entropy_with_logits(logits, batch.labels.float(), reduction="sum") / len(logits)

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Decode a batch. The loss that is reported is the cross-entropy of the observables, not of the faults."""
        flips, probabilities, _ = self.predict(batch.detectors)
        logits = probabilities.logit(eps=1e-7)
        return flips, functional.binary_cross_entropy_with_logits(logits, batch.observables.float())

    def predict(self, detectors: Tensor) -> Prediction:
        found = self.pipeline.estimate(detectors.to("cpu", torch.uint8).numpy(), self.corrections())
        flips, *odds = map(torch.from_numpy, found)
        return Prediction(flips.to(detectors.device), *(each.float().to(detectors.device) for each in odds))

    def corrections(self) -> Corrections:
        def stacked(layers: nn.ModuleList) -> np.ndarray:
            joined = [torch.column_stack([*layer.parameters()]) for layer in layers]
            return torch.stack(joined).detach().float().cpu().numpy()

        return Corrections(stacked(self.hidden), stacked(self.output))

    @property
    def method(self) -> str:
        return str(self.pipeline)

    def recipe(self, *, taught: bool, measured: int | None) -> dict[str, Any]:
        faults = max(1, len(self.log_odds))
        recipe = {"steps": 1, "batch_size": int(np.clip(_BATCH_FAULTS // faults, 2, 256)), "lr": 0.03, "boost": 1.0}
        if not self.pipeline.uses_network:
            return recipe
        return recipe | {"steps": 300, "validation_shots": max(64, _VALIDATION_WORK // (faults * self.pipeline.effort))}

    def decoder(self) -> NeuralDecoder:
        return _HybridDecoder(frozen_copy(self))

    def _fault_logits(self, potentials: Tensor) -> Tensor:
        """Shots are the last axis, so that gathers move whole rows."""
        start = self.log_odds.expand(-1, potentials.shape[1])
        return _summed(potentials.index_select(0, self.entry_detectors), self.entry_faults, start)


class _HybridDecoder(MovingDecoder):
    def without_network(self) -> Decoder | None:
        if not self.network.pipeline.uses_network:
            return None
        decoder = _UnguidedSum(HybridNetwork(self.problem, self.network.keys))
        decoder.provenance.tags = {"model": "hybrid"}
        return decoder

    def exported(self) -> Exported:
        if not self.network.pipeline.uses_network:
            classical = ClassicalDecoder(
                self.problem, Method("exact" if self.method == "exact sum" else "belief_matching")
            )
            classical.calibration = self.calibration
            return classical.exported()
        count, faults = self.num_detectors, len(self.network.log_odds)
        description = (
            f"This is a hybrid decoder, so the model is its network only: float32 detectors (shots, {count}) to the "
            f"log-odds of each fault (shots, {faults}). The sum over faults stays in hhqec."
        )
        return Exported(self.network, torch.zeros(3, count), ["detectors", "faults"], description)

    def _flips(self, detectors: Tensor) -> Tensor:
        shots = detectors.to("cpu", torch.uint8).numpy()
        return torch.from_numpy(self.network.pipeline.decide(shots, self.network.corrections()))


class _UnguidedSum(_HybridDecoder):
    name, method = NETWORK_OFF, "pruned sum"


def _summed(rows: Tensor, places: Tensor, start: Tensor) -> Tensor:
    return start.scatter_add(0, places[:, None].expand_as(rows), rows)
