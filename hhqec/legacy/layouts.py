"""How release 0.2.0 laid out a network's inputs. The weights that it trained fit no other layout."""

from collections import Counter

from hhqec.problems.places import places_by_coordinates
from hhqec.problems.problem import Problem


def lay_out_as_before(problem: Problem) -> None:
    """Change the problem in place. That release took no rounds from a circuit's operations, and knew no period."""
    problem.places, problem.period = places_by_coordinates(problem.dem), 1
    hide_as_before(problem)


def hide_as_before(problem: Problem) -> None:
    """Hide every qubit that is a part of an observable, and every one that is measured no more often than those."""
    if readouts := problem.readouts:
        pairs = zip(readouts.qubits, readouts.symptoms, strict=True)
        logical = {qubit for qubit, symptom in pairs if max(symptom, default=0) >= problem.num_detectors}
        times = Counter(readouts.qubits)
        most = max((times[qubit] for qubit in logical), default=1)
        problem.readouts = readouts._replace(secret=[q in logical or times[q] <= most for q in readouts.qubits])
