"""What the two hybrids' decoders share."""

from hhqec.decoders.neural import NeuralDecoder
from hhqec.decoders.trained import TrainedDecoder
from hhqec.problems.problem import Problem
from hhqec.problems.structure import same_rounds_repeated


class MovingDecoder(NeuralDecoder):
    """Its weights do not depend on the rounds, so it takes on the priors of a longer experiment."""

    def _moved_to(self, problem: Problem) -> TrainedDecoder | None:
        if not same_rounds_repeated(self.problem, problem):
            return None
        network = type(self.network)(problem, self.network.keys).to(next(self.network.parameters()).device)
        network.load_state_dict(self.weights())
        return type(self)(network)
