"""A decoder with no network, as `hhqec train` keeps it: a method, and the rates that it decodes with."""

from collections.abc import Iterable
from functools import cached_property, partial
from typing import Any

import numpy as np
import torch
from scipy.special import expit
from torch import Tensor, nn

from hhqec.base.errors import InputError, UnsupportedProblemError
from hhqec.decoders.baselines import exact
from hhqec.decoders.baselines.flag_matching import ReweightedMatching
from hhqec.decoders.baselines.matching import Matching
from hhqec.decoders.methods import LABELS, QUICK_SUM, Method
from hhqec.decoders.onnx_export import whole_decoder
from hhqec.decoders.protocol import Decoder
from hhqec.decoders.stretched import Stretched
from hhqec.decoders.trained import Exported, TrainedDecoder
from hhqec.decoders.trial import Choice, choose_method
from hhqec.problems.batches import Batch
from hhqec.problems.inversions import certain_flips, without_inversions
from hhqec.problems.problem import Problem, without_effects
from hhqec.problems.stretches import shortened
from hhqec.steering.head import OddsHead
from hhqec.sums.exact import ExactSum, narrow_sum_of
from hhqec.sums.prediction import Prediction

# Faults times shots in a calibration.
_CALIBRATION_WORK = 1 << 29


class ClassicalDecoder(TrainedDecoder):
    """A sum or a matcher, with the rates that it decodes with.

    If no `method` is given, a trial chooses one when it is first needed. That takes the best affordable one for fitted
    rates, and otherwise the cheapest that is as good.

    Its probabilities are the exact sum's wherever that is narrow, even if a cheaper method makes its predictions.
    A shot that no faults explain gets no flip, at probability 1/2.
    """

    def __init__(self, problem: Problem, method: Method | None = None, *, fitted: bool = False) -> None:
        super().__init__(problem)
        self.provenance.fitted, self._asked, self._plain = fitted, method, without_inversions(problem)
        certain = certain_flips(problem.faults, self.num_detectors + self.num_observables)
        self._certain_events, self._certain_flips = np.split(certain, [self.num_detectors])
        self.num_inputs = problem.num_inputs

    @cached_property
    def choice(self) -> Choice:
        if self._asked:
            return Choice(self._asked, "the keys ask for it")
        problem = without_effects(self._plain)
        choose = partial(choose_method, thrifty=self._follows_its_faults, affordable=self.provenance.fitted)
        if (short := shortened(problem)) is not None:
            method, reason = choose(short)
            if method.name != "exact" or narrow_sum_of(problem) is not None:
                return Choice(method, f"{reason}, for a short experiment of the same kind")
        return choose(problem)

    def with_method_for(self, problem: Problem) -> "ClassicalDecoder":
        """Return a decoder for a similar problem, with this one's method if that takes the problem."""
        method, fitted = self.choice.method, self.provenance.fitted
        decoder = ClassicalDecoder(problem, method, fitted=fitted)
        if method.name == "exact" and narrow_sum_of(decoder._plain) is None:
            return ClassicalDecoder(problem, fitted=fitted)  # A few rounds may be narrow where many are not.
        try:
            _ = decoder._decider
        except UnsupportedProblemError:
            return ClassicalDecoder(problem, QUICK_SUM, fitted=fitted)  # Added faults may not split into edges.
        return decoder

    @property
    def method(self) -> str:
        is_a_fit = self.provenance.fitted and not self.provenance.kept_start
        return "fitted rates" if is_a_fit else LABELS[self.choice.method.name]

    @property
    def model(self) -> dict[str, Any]:
        method = self.choice.method
        keys = {"kind": "classical", "method": method.name, "margin": method.margin}
        return keys | dict(zip(("effort", "second_effort", "doubt"), method.search or (), strict=False))

    def weights(self) -> dict[str, Tensor]:
        """Return its rates and its method as tensors, whose hash tells it from other decoders of its problem."""
        method = torch.tensor([*repr(sorted(self.model.items())).encode()], dtype=torch.uint8)
        return {"rates": torch.tensor([*self.problem.faults.values()], dtype=torch.float32), "method": method}

    def calibrate(self, batches: Iterable[Batch], most_shots: int | None = None) -> None:
        if not self._is_exact:
            affordable = _CALIBRATION_WORK // (len(self.problem.faults) + 1)
            super().calibrate(batches, min(affordable, most_shots or affordable))

    def without_table(self, shots: np.ndarray) -> np.ndarray:
        flips, (events, possible) = np.zeros((len(shots), self.num_observables), np.uint8), self._events(shots)
        flips[possible] = self._decider._decode(events) ^ self._certain_flips
        return flips

    def uncalibrated(self, shots: np.ndarray) -> Prediction:
        shape, (events, possible) = (len(shots), self.num_observables), self._events(shots)
        result = Prediction(np.zeros(shape, np.uint8), np.full(shape, 0.5), np.full(len(shots), 0.5 ** shape[1]))
        for whole, part in zip(result, self._plain_estimate(events).flipped(self._certain_flips), strict=True):
            whole[possible] = part
        return result

    def exported(self) -> Exported:
        if narrow_sum_of(self._plain) is None:
            raise InputError(
                f"This decoder ({self.method}) has no network, and {self.problem} is too wide for ONNX to hold its "
                "sum. Use hhqec predict or sinter, or train model=recurrent."
            )
        if self.problem.readouts:
            head = OddsHead(self.problem)
            return whole_decoder(self, head.for_export(), head.without_network)
        layer, is_same = ExactSum(self.problem), self.choice.method == Method("exact")
        remark = "It holds the exact sum" + ("." if is_same else ", of which the decoder's flips are a shortcut.")
        layer.in_torch(torch.device("cpu"))
        return whole_decoder(self, nn.ModuleList([layer]), lambda shots: Prediction.of_classes(layer(shots)), remark)

    @property
    def _follows_its_faults(self) -> bool:
        """Whether the shots come from exactly these faults.

        Only then can simulated shots show that a cheaper method loses nothing.
        """
        return self.problem.has_only_faults and not self.provenance.fitted and not self.problem.readouts

    @property
    def _is_exact(self) -> bool:
        """Whether its probabilities are the exact ones, and so need no calibration."""
        return self._follows_its_faults and narrow_sum_of(self._plain) is not None

    @cached_property
    def _decider(self) -> Decoder:
        method = self.choice.method
        return method.on_every_shot(self._plain) if self.problem.readouts else method.decoder(self._plain)

    @cached_property
    def _estimator(self) -> Decoder:
        if narrow_sum_of(self._plain) is not None:
            return exact.build(self._plain)
        is_screened = self.choice.method.margin and not isinstance(self._decider, Stretched)
        return self.choice.method.on_every_shot(self._plain) if is_screened else self._decider

    def _events(self, shots: np.ndarray) -> tuple[np.ndarray, np.ndarray | slice]:
        """Return the shots that the faults can explain, without the certain flips, and the rows that they come from."""
        certain = np.pad(self._certain_events, (0, shots.shape[1] - self.num_detectors))
        events = shots ^ certain if certain.any() else shots
        impossible = self._plain.impossible(events)
        return (events[~impossible], ~impossible) if impossible.any() else (events, slice(None))

    def _plain_estimate(self, events: np.ndarray) -> Prediction:
        estimator = self._estimator
        if isinstance(estimator, Matching):
            # PyMatching has no odds. Calibration turns these into its error rate.
            flips = estimator._decode(events)
            return Prediction(flips, expit(2.0 * flips - 1), np.full(len(events), expit(1.0)))
        if isinstance(estimator, ReweightedMatching):
            estimate = estimator.uncalibrated(events)
        else:
            estimate = estimator._estimate(events)
        return estimate if estimator is self._decider else estimate.with_flips(self._decider._decode(events))

    def _calibrated(self, estimate: Prediction) -> Prediction:
        return estimate if self._is_exact else super()._calibrated(estimate)

    def _moved_to(self, problem: Problem) -> TrainedDecoder | None:
        longer = self._longer(problem)
        return None if longer is None else self.with_method_for(longer)
