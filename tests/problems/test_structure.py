from hhqec import Problem
from hhqec.problems.faults import combine, to_dem
from hhqec.problems.structure import same_structure


def test_swapped_detectors_and_a_moved_observable_are_other_structures(flag_problem):
    n = flag_problem.num_detectors

    def changed(change):
        return Problem.from_dem(to_dem([(p, [change(symptom)]) for symptom, p in flag_problem.faults.items()], n, 1))

    assert same_structure(flag_problem, changed(lambda symptom: symptom))
    assert not same_structure(flag_problem, changed(lambda s: [{20: 21, 21: 20}.get(k, k) for k in s]))
    assert not same_structure(flag_problem, changed(lambda s: combine([s, [n] * (20 in s)])))
