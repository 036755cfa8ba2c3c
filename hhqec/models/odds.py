"""A network that sets each fault's odds for the shot, and lets a sum over faults decode.

The sum does the parity and the global reasoning, which networks learn slowly. The network does the local
correlations, which the sum cannot know. It learns in one of these ways:

- Through the sum, from the observables. Its output shifts the logits that the sum would use without it.
- Through the matcher's complementary gap, in the same way, where the sum is too wide and the shots have no labels.
- From the faults that the sampler fired, where the sum is too wide for that. It then must not see the sum's own
  detectors, whose evidence would count twice, and its output is a second opinion on the logits.
- From the leaks that the sampler drew; see `leak_finder.py`.

Held-out shots then decide how far it is trusted.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

from hhqec.base.errors import InputError, UnsupportedProblemError
from hhqec.base.files import digest
from hhqec.base.progress import counted
from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.onnx_export import whole_decoder
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.trained import NETWORK_OFF, Exported, TrainedDecoder
from hhqec.models.contest import score_of
from hhqec.models.network import Convergence, Course, JointNetwork, Targets, frozen_copy
from hhqec.problems.batches import Batch
from hhqec.problems.problem import LEAKS, Problem
from hhqec.problems.sampler import stream_seed
from hhqec.steering.head import OddsHead
from hhqec.steering.leak_beliefs import leak_beliefs_of
from hhqec.sums.prediction import Prediction
from hhqec.transmons.problem import leakage_of

WAYS = ("sum", "gap", "faults", LEAKS)
_TRUSTS, _FIRST_TRUST_IN_FAULTS = (0.0, 0.25, 0.5, 0.75, 1.0), 0.25
_TRUST_VALIDATIONS, _MOST_TRUST_SHOTS = 5, 100_000
# So many rates of a block of shots stay in a CPU's cache.
_CPU_BLOCK_RATES = 1 << 19
_STEPS, _BATCH, _VALIDATION_SHOTS = 3000, 256, 8000
# Through a sum with more multiplications for a shot than this, the batch shrinks.
_USUAL_COST, _LEAST_BATCH = 1 << 20, 32
_EPOCHS, _LEAST_STEPS = 8, 200
# Through the gap, a shot takes about a millisecond, so a training sees few of them.
_GAP_RECIPE = {"steps": 500, "batch_size": 128, "lr": 0.001, "validation_shots": 2000}
_GAP_CONVERGENCE = Convergence(most_shots=2000, least_gain=0.0, patience=5)


def way_to_learn(head: OddsHead, *, has_labels: bool) -> str:
    if head.is_narrow or (head.exact is not None and not has_labels):
        return "sum"
    if has_labels:
        return "faults"
    if head.sector.graph is None:
        raise UnsupportedProblemError("This sum is too wide to train a network through. Use model=recurrent.")
    _ = head.sector.graph.matcher  # It refuses an observable that does not run between two boundaries.
    return "gap"


class OddsNetwork(JointNetwork, ABC):
    """A network whose `shifts` change the faults' log-odds. When it decodes, they are multiplied by `trust`."""

    takes_readouts = True
    trust: Tensor
    visible: Tensor

    def steer(self, head: OddsHead, way: str) -> None:
        """Attach the sum that it steers, and set its way to learn. A subclass calls this in `__init__`."""
        self.head, self._way = head, way
        self.targets = Targets(observables=False, labels=head.sector.labels) if way == "faults" else Targets()
        self.convergence = _GAP_CONVERGENCE if head.exact is None and way != "faults" else None
        visible = torch.ones(self.problem.num_inputs, dtype=torch.bool)
        visible[head.detectors] = way != "faults"
        self.register_buffer("visible", visible, persistent=False)
        is_second_opinion = way == "faults" and head.torch_beliefs is not None
        self.register_buffer("trust", torch.tensor(_FIRST_TRUST_IN_FAULTS if is_second_opinion else 1.0))

    @abstractmethod
    def shifts(self, inputs: Tensor) -> Tensor:
        """Map float (shots, inputs) to a shift of the log-odds for each of the head's faults."""

    def forward(self, detectors: Tensor) -> Tensor:
        return self.shifts(self.as_floats(detectors) * self.visible[: detectors.shape[1]]).float()

    @property
    def finds_leaks(self) -> bool:
        return False

    def leak_chances(self, shots: Tensor) -> Tensor:
        """Return each site's chance of being leaked, as (shots, sites), if it `finds_leaks`."""
        raise NotImplementedError

    def base(self, shots: Tensor) -> Tensor:
        """Return the faults' logits with the network off."""
        return self.head.base(shots)

    def steering(self, shots: Tensor) -> Callable[[Tensor | float], Tensor]:
        """Run the network, and return the function from its trust to the faults' logits."""
        base, shifts = self.base(shots), self(shots)
        change = self.head.prior + shifts - base if self._way == "faults" else shifts
        return lambda trust: base + trust * change

    def recipe(self, *, taught: bool, measured: int | None) -> dict[str, Any]:
        if self.convergence:
            return dict(_GAP_RECIPE)
        cost = 1 if self._way == "faults" else self.head.cost
        batch_size = int(np.clip(_BATCH * _USUAL_COST // cost, _LEAST_BATCH, _BATCH))
        steps = int(np.clip(_EPOCHS * measured // _BATCH, _LEAST_STEPS, _STEPS)) if measured else _STEPS
        return {"steps": steps, "batch_size": batch_size, "lr": 0.002, "validation_shots": _VALIDATION_SHOTS}

    def loss(self, batch: Batch) -> Tensor:
        if self._way != "faults":
            return self.head.loss(batch.detectors, self.steering(batch.detectors)(1.0), batch.observables)
        if batch.labels.shape[1] != len(self.head.prior):
            raise InputError("This sum is wide, so the network learns from the faults of a plain ShotDataModule.")
        return self.head.fault_loss(self.head.prior + self(batch.detectors), batch.labels)

    def predict(self, detectors: Tensor) -> Any:
        return self.head.predict(detectors, self.fault_logits(detectors))

    def fault_logits(self, shots: Tensor) -> Tensor:
        """Return the faults' logits that it decodes with."""
        is_off = self.trust.is_cpu and not torch.compiler.is_exporting() and not self.trust
        return self.base(shots) if is_off else self.steering(shots)(self.trust)

    def validate(self, batch: Batch) -> tuple[Tensor, Tensor]:
        """Return the predicted flips, and the cross-entropy of the decoder's probabilities."""
        flips, probabilities, _ = self.predict(batch.detectors)
        logits = probabilities.logit(eps=1e-7)
        return flips, torch.nn.functional.binary_cross_entropy_with_logits(logits, batch.observables.float())

    def learn(self, course: Course) -> TrainedDecoder:
        return self.weighed(frozen_copy(course.train(self)).eval(), course)

    def weighed(self, network: Any, course: Course) -> TrainedDecoder:
        """Let held-out shots set the trust in the trained `network`, and return its decoder."""
        own_shots = min(_MOST_TRUST_SHOTS, _TRUST_VALIDATIONS * course.validation_shots)
        shots = course.held_out or self.problem.sampler().sample(own_shots, stream_seed("trust"))
        trust = best_trust([(network, shots.take(slice(_MOST_TRUST_SHOTS)))])
        network.trust.fill_(trust)
        decoder = network.decoder()
        use = f"take {trust:.0%} of the network's shifts" if trust else "leave the network out, since it gains nothing"
        decoder.provenance.reasons.append(f"Held-out shots chose to {use}.")
        return decoder

    @torch.no_grad()
    def by_trust(self, shots: Batch) -> np.ndarray:
        """Return the probabilities of the flips with each share of the shifts, as (trusts, shots, observables)."""

        def predictions(detectors: Tensor) -> Iterator[Tensor]:
            logits_at = self.steering(detectors)
            return (self.head.predict(detectors, logits_at(trust)).probabilities.cpu() for trust in _TRUSTS)

        blocks = OddsDecoder(self).blocks(shots.detectors.numpy())
        bar = counted("weighing the network", blocks)
        return np.array([torch.cat(parts).numpy() for parts in zip(*map(predictions, bar), strict=True)])

    def decoder(self) -> TrainedDecoder:
        return OddsDecoder(frozen_copy(self))

    def for_rounds(self, problem: Problem) -> "OddsNetwork | None":
        """Return a network with the same weights for another length of its experiment, or None if there is none."""
        return None


def best_trust(parts: Sequence[tuple[OddsNetwork, Batch]]) -> float:
    """Return the share of the shifts that does best on held-out shots. Each job has its own network and shots."""
    by_trust = np.concatenate([network.by_trust(shots) for network, shots in parts], axis=1)
    actual = np.concatenate([shots.observables.numpy() for _, shots in parts])
    return _TRUSTS[int(np.argmin([score_of(each, actual).squared.sum() for each in by_trust]))]


class OddsDecoder(NeuralDecoder):
    always_compared = True

    @property
    def method(self) -> str:
        if self.network.trust:
            return self.network.method
        return "leak chances, " * self.network.finds_leaks + self.network.head.method

    @property
    def finds_leaks(self) -> bool:
        """On simulated leakage, a network that does not look for the leaks borrows the chances of `leak_matching`."""
        return self.network.finds_leaks or leakage_of(self.problem) is not None

    def without_network(self) -> Decoder | None:
        if not self.network.trust:
            return None
        off = _NetworkOff(frozen_copy(self.network))
        off.network.trust.zero_()
        rates = {"weights": digest(str(self.problem.dem))[:16]} if self.provenance.fitted else {}
        off.provenance = replace(self.provenance, tags={"model": self.provenance.tags.get("model")} | rates)
        return off

    def exported(self) -> Exported:
        head = self.network.head.for_export()
        is_plain_sum = not (self.network.trust or self.network.finds_leaks)
        return whole_decoder(self, head, head.without_network) if is_plain_sum else super().exported()

    def _flips(self, detectors: Tensor) -> Tensor:
        return self.network.head.flips(detectors, self.network.fault_logits(detectors))

    def _leak_chances(self, shots: np.ndarray) -> np.ndarray:
        if not self.network.finds_leaks:
            return leak_beliefs_of(self.problem)(torch.tensor(shots)).numpy()
        with torch.no_grad():
            return torch.cat([*map(self.network.leak_chances, self.blocks(shots))]).cpu().numpy()

    def _block_size(self, device: torch.device) -> int:
        size = super()._block_size(device)
        return (
            min(size, max(32, _CPU_BLOCK_RATES // len(self.network.head.usual) // 16 * 16))
            if device.type == "cpu"
            else size
        )

    def _moved_to(self, problem: Problem) -> TrainedDecoder | None:
        longer = self._longer(problem)
        network = None if longer is None else self.network.for_rounds(longer)
        return None if network is None else type(self)(network.to(self.network.trust.device))


class _NetworkOff(OddsDecoder):
    name = NETWORK_OFF

    def _calibrated(self, estimate: Prediction) -> Prediction:
        return estimate
