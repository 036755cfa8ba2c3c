"""The parities of detectors that no fault changes. A shot that breaks one cannot come from the model."""

import numpy as np

from hhqec.problems.faults import Faults, combine, to_matrix


class ParityChecks:
    """The parities of detectors that no fault changes. Most models have none, since every set of detectors can fire.

    >>> ParityChecks({(0, 1): 0.1}, detectors=2).broken(np.array([[1, 1], [1, 0]])).tolist()
    [False, True]
    """

    def __init__(self, faults: Faults, detectors: int) -> None:
        seen = {symptom: {k for k in symptom if k < detectors} for symptom in faults}
        rows = _echelon([seen[symptom] for symptom, p in faults.items() if p < 1], detectors)
        # Each detector that leads no row starts a check, which the later detectors join as their rows demand.
        checks_of: list[tuple[int, ...]] = []
        count = 0
        for detector in range(detectors):
            if detector in rows:
                checks_of.append(combine(checks_of[other] for other in rows[detector] if other != detector))
            else:
                checks_of.append((count,))
                count += 1
        self._checks = to_matrix(checks_of, count)
        certain = np.zeros(detectors, np.uint8)
        certain[list(combine(seen[symptom] for symptom, p in faults.items() if p == 1))] = 1
        self._expected = certain @ self._checks % 2

    def broken(self, shots: np.ndarray) -> np.ndarray:
        """Return whether each of the uint8 shots breaks a check."""
        if not len(self._expected):
            return np.zeros(len(shots), bool)
        return (shots @ self._checks % 2 != self._expected).any(1)


def _echelon(rows: list[set[int]], columns: int) -> dict[int, set[int]]:
    """Return a basis of the rows over GF(2), keyed by each one's highest column.

    Short rows go first, which keeps it sparse.
    """
    basis: dict[int, set[int]] = {}
    for row in sorted(rows, key=len):
        while row and (lead := max(row)) in basis:
            reduced = row ^ basis[lead]
            if len(row) < len(basis[lead]) or (len(row) == len(basis[lead]) and min(row) < min(basis[lead])):
                basis[lead] = row  # The row that reaches further back shortens later reductions.
            row = reduced
        if row:
            basis[lead] = row
        if len(basis) == columns:
            break
    return basis
