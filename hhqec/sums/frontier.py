"""The layout of the pruned sum: its faults in order, and a slot in the states' keys for each open detector."""

import heapq
from typing import NamedTuple

import numpy as np

from hhqec.problems.faults import Symptom
from hhqec.sums.order import Order

# Sums into one row would have to wait for each other.
SPARE_ROWS = 15


class Frontier(NamedTuple):
    """An *entry* is one detector of one fault. A *touch* is one detector of one step, which closes one detector.

    The first observable is not in the keys: a state has a weight for each of its values. The others have the lowest
    slots. Faults that flip no detector belong to the first step.
    """

    # For each step:
    closing_slots: np.ndarray
    fault_starts: np.ndarray
    touch_starts: np.ndarray  # the closing detector's touch is the first
    step_masks: np.ndarray  # (steps, words) of the slots that it touches
    # For each detector:
    opening_steps: np.ndarray
    # For each fault:
    faults: np.ndarray  # its place among the rates
    masks: np.ndarray  # (faults, words) of its slots
    flips: np.ndarray  # whether it flips the first observable
    entry_starts: np.ndarray  # the closing detector's entry is the first
    first_detectors: np.ndarray  # (faults, 4), padded with `SPARE_ROWS` numbers past the detectors, in turn
    first_slots: np.ndarray  # the same, padded with a slot that no detector has
    # For each entry:
    entry_detectors: np.ndarray
    entry_slots: np.ndarray
    # For each touch:
    touch_detectors: np.ndarray
    touch_slots: np.ndarray
    touch_opens: np.ndarray  # whether it is the detector's first
    next_touches: np.ndarray  # the detector's next, or the number of touches if there is none


def make_frontier(symptoms: list[Symptom], order: Order, observables: int) -> Frontier:
    count = len(order.detectors)
    steps = order.steps_of(symptoms)
    faults = np.argsort(steps, kind="stable")
    fault_starts = np.searchsorted(steps[faults], np.arange(count + 1))

    slots = order.most_open + observables - 1
    slot_of = {count + k: k - 1 for k in range(1, observables)}
    free = list(range(observables - 1, slots))
    closing_slots, touch_starts, entry_starts, masks, step_masks = [], [0], [0], [], []
    opening_steps = np.zeros(count, np.uint32)
    entries: list[tuple[int, int]] = []
    touches: list[tuple[int, int, bool]] = []
    for step, closing in enumerate(order.detectors.tolist()):
        due = [symptoms[fault] for fault in faults[fault_starts[step] : fault_starts[step + 1]].tolist()]
        for detector in dict.fromkeys([closing, *(k for symptom in due for k in symptom if k < count)]):
            if opens := detector not in slot_of:
                slot_of[detector] = heapq.heappop(free)
                opening_steps[detector] = step
            touches.append((detector, slot_of[detector], opens))
        for symptom in due:
            entries += [(k, slot_of[k]) for k in sorted(symptom, key=lambda k: k != closing) if k < count]
            entry_starts.append(len(entries))
            masks.append(sum(1 << slot_of[k] for k in symptom if k != count))
        step_masks.append(sum(1 << slot for _, slot, _ in touches[touch_starts[-1] :]))
        touch_starts.append(len(touches))
        closing_slots.append(slot_of[closing])
        heapq.heappush(free, slot_of.pop(closing))

    words = -(-slots // 64)
    entry_detectors, entry_slots = np.array(entries, np.uint32).reshape(-1, 2).T.copy()
    touch_detectors, touch_slots, touch_opens = np.array(touches, np.uint32).T.copy()
    places = np.array(entry_starts[:-1])[:, None] + np.arange(4)
    padded = np.where(places < np.array(entry_starts[1:])[:, None], places, -1).astype(np.int64)
    spare = count + np.arange(padded.size).reshape(padded.shape) % SPARE_ROWS
    return Frontier(
        closing_slots=np.array(closing_slots, np.uint32),
        fault_starts=fault_starts.astype(np.uint32),
        touch_starts=np.array(touch_starts, np.uint32),
        step_masks=_as_words(step_masks, words),
        opening_steps=opening_steps,
        faults=faults,
        masks=_as_words(masks, words),
        flips=np.array([count in symptoms[fault] for fault in faults.tolist()], bool),
        entry_starts=np.array(entry_starts, np.uint32),
        first_slots=np.append(entry_slots, 64 * words)[padded].astype(np.uint32),
        first_detectors=np.where(padded < 0, spare, np.append(entry_detectors, 0)[padded]).astype(np.uint32),
        entry_detectors=entry_detectors,
        entry_slots=entry_slots,
        touch_detectors=touch_detectors,
        touch_slots=touch_slots,
        touch_opens=touch_opens.astype(bool),
        next_touches=_next_touches(touch_detectors),
    )


def _as_words(masks: list[int], words: int) -> np.ndarray:
    return np.frombuffer(bytearray().join(mask.to_bytes(8 * words, "little") for mask in masks), "<u8").reshape(
        -1, words
    )


def _next_touches(detectors: np.ndarray) -> np.ndarray:
    by_detector = np.argsort(detectors, kind="stable")
    earlier, later = by_detector[:-1], by_detector[1:]
    following = np.full(len(detectors), len(detectors), np.uint32)
    same = detectors[earlier] == detectors[later]
    following[earlier[same]] = later[same]
    return following
