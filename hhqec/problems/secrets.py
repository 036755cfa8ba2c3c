"""Which measurements could tell a network the prepared logical state.

If 0 and 1 are misread at different rates, or have unlike clouds, a read-out's chance of being wrong reveals its bit.
A network that could work out an observable from such bits would learn the state that its training shots were prepared
in. It would then seem nearly perfect on that state, and fail on the other.
"""

from collections.abc import Sequence
from itertools import chain

from hhqec.problems.faults import Symptom


def secret_measurements(symptoms: Sequence[Symptom], of_data: Sequence[bool], detectors: int) -> list[bool]:
    """Return which measurements to hide, so that no observable follows from the others and the detectors.

    `symptoms` has the detectors and observables that each measurement is a part of. The data qubits' measurements are
    hidden, unless one is a detector by itself. That is enough for a memory experiment. An observable that ancillas'
    results also give, as in a stability experiment, needs more: a set of results whose flips would change it and fire
    no detector. The answer stays the same if an observable is multiplied by detectors.

    >>> secret_measurements([(0, 2), (0,), (1, 2), (1,)], [False] * 4, detectors=2)
    [False, False, True, True]
    """
    sizes = [0] * detectors
    for detector in (k for symptom in symptoms for k in symptom if k < detectors):
        sizes[detector] += 1
    is_known = [any(k < detectors and sizes[k] == 1 for k in symptom) for symptom in symptoms]
    secret = [is_data and not known for is_data, known in zip(of_data, is_known, strict=True)]

    # Gaussian elimination over GF(2). Each row is what a set of measurements flips, by its lowest detector.
    rows: dict[int, tuple[set[int], set[int]]] = {}
    exposed = len({k for symptom in symptoms for k in symptom if k >= detectors})
    latest_first = range(len(symptoms) - 1, -1, -1)
    for index in chain([k for k in latest_first if secret[k]], [k for k in latest_first if not secret[k]]):
        if not exposed:
            break
        flipped, members = set(symptoms[index]), {index}
        while flipped and (lead := min(flipped)) in rows:
            flipped ^= rows[lead][0]
            members ^= rows[lead][1]
        if flipped:
            rows[lead] = flipped, members
        if flipped and lead >= detectors:
            exposed -= 1
            for member in members:
                secret[member] = True
    return secret
