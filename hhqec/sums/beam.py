"""The pruned sum for one shot: the likeliest states in a hash table, where equal keys merge.

A state's key has a bit for each open detector that its faults leave unexplained. Its score is its weight times the
outlook of each such detector. This is the method of the Frontier decoder (arXiv:2606.20513), with our own ranking.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from hhqec.jit import inner_kernel
from hhqec.sums.frontier import Frontier

_ONE, _MIX = np.uint64(1), np.uint64(0x9E3779B97F4A7C15)
# Between prunings, the states may grow to this many times their limit.
_ROOM = 3
_BINS = 256
Score = Any  # A float32.


class Beam(NamedTuple):
    """Working memory. The length of `words` is that of a key: as a tuple it is a constant to the compiler."""

    words: tuple[int, ...]
    keys: np.ndarray  # (words, states)
    weights: np.ndarray  # (states, 2), for the two values of the first observable
    scores: np.ndarray
    offers: np.ndarray  # each state's score after the fault in hand
    parents: np.ndarray  # the states that take that fault
    gifts: np.ndarray  # their weights before it
    table: np.ndarray  # indices of states, or -1
    outlook: np.ndarray  # for each slot
    union: np.ndarray  # of all keys
    bins: np.ndarray

    @staticmethod
    def make(frontier: Frontier, most_states: int) -> "Beam":
        words, capacity = frontier.masks.shape[1], 2 * _ROOM * most_states
        return Beam(
            words=(0,) * words,
            keys=np.zeros((words, capacity), np.uint64),
            weights=np.zeros((capacity, 2)),
            scores=np.zeros(capacity, np.float32),
            offers=np.zeros(capacity, np.float32),
            parents=np.zeros(capacity + 1, np.uint32),
            gifts=np.zeros((capacity, 2)),
            table=np.zeros(4 << capacity.bit_length(), np.int32),
            outlook=np.ones(64 * words, np.float32),
            union=np.zeros(words, np.uint64),
            bins=np.zeros(_BINS, np.int64),
        )


@inner_kernel
def sum_shot(
    frontier: Frontier, odds: np.ndarray, beam: Beam, fired: np.ndarray, outlook: np.ndarray, most: int, gap: float
) -> int:
    """Keeps at most `most` states, none with less than `gap` times the best score. Returns how many end alive."""
    count, outlook_of = 1, beam.outlook
    for word in range(len(beam.words)):
        beam.keys[word, 0] = beam.union[word] = 0
    beam.weights[0, 0], beam.weights[0, 1] = 1, 0
    for step in range(len(frontier.closing_slots)):
        touches = range(frontier.touch_starts[step], frontier.touch_starts[step + 1])
        for touch in touches:
            slot = frontier.touch_slots[touch]
            outlook_of[slot] = outlook[touch]
            if frontier.touch_opens[touch] and fired[frontier.touch_detectors[touch]]:
                _set_everywhere(beam, count, slot)

        # The table is made only once a fault has a chance, which in most steps none has.
        table_mask, floor = 0, np.float32(gap)
        for fault in range(frontier.fault_starts[step], frontier.fault_starts[step + 1]):
            if odds[fault] * _greatest_gain(frontier, beam, fault) < gap:
                continue
            if not table_mask:
                count = _rescore(beam, count)
            takers = _takers(frontier, beam, count, fault, odds[fault], floor)
            if not table_mask or 2 * (count + takers) > table_mask:
                table_mask = _index(beam, count, count + takers)
            count, best = _fold(frontier, beam, count, takers, fault, odds[fault], table_mask)
            floor = max(floor, np.float32(gap) * best)
            if count > _ROOM * most:
                count, floor = _prune(beam, count, 2 * most, floor)
                table_mask = _index(beam, count, count)

        # The closing detector's outlook becomes zero, which ends the states that leave it unexplained.
        for touch in touches:
            outlook_of[frontier.touch_slots[touch]] = outlook[frontier.next_touches[touch]]
        if table_mask or _has(beam.union, frontier.closing_slots[step]):
            count = _prune(beam, _rescore(beam, count), most, np.float32(gap))[0]
        if not count:
            break
    return count


@inner_kernel
def _has(key: np.ndarray, slot: int) -> Any:
    return (key[slot >> 6] >> np.uint64(slot & 63)) & _ONE


@inner_kernel
def _set_everywhere(beam: Beam, count: int, slot: int) -> None:
    word, bit = slot >> 6, _ONE << np.uint64(slot & 63)
    beam.union[word] |= bit
    for state in range(count):
        beam.keys[word, state] |= bit


@inner_kernel
def _greatest_gain(frontier: Frontier, beam: Beam, fault: int) -> Score:
    """A bound on what the fault does to any state's outlook."""
    gain = np.float32(1)
    for entry in range(frontier.entry_starts[fault], frontier.entry_starts[fault + 1]):
        slot = frontier.entry_slots[entry]
        outlook = beam.outlook[slot]
        gain *= max(outlook, np.float32(1) / outlook) if _has(beam.union, slot) else outlook
    return gain


@inner_kernel
def _takers(frontier: Frontier, beam: Beam, count: int, fault: int, odds: float, floor: Score) -> int:
    """List the states that would score above `floor` with this fault, and return their number."""
    offers, scores = beam.offers, beam.scores
    for state in range(count):
        offers[state] = scores[state] * np.float32(odds)
    for entry in range(frontier.entry_starts[fault], frontier.entry_starts[fault + 1]):
        slot = frontier.entry_slots[entry]
        keys, bit = beam.keys[slot >> 6], _ONE << np.uint64(slot & 63)
        opened = beam.outlook[slot]
        explained = np.float32(1) / opened
        for state in range(count):
            offers[state] *= explained if keys[state] & bit else opened
    takers = 0
    for state in range(count):
        beam.parents[takers] = state
        takers += offers[state] > floor
    return takers


@inner_kernel
def _fold(
    frontier: Frontier, beam: Beam, count: int, takers: int, fault: int, odds: float, table_mask: int
) -> tuple[int, Score]:
    """Returns the new number of states, and the best new score."""
    flip, best = np.int64(frontier.flips[fault]), np.float32(0)
    for taker in range(takers):
        parent = beam.parents[taker]
        beam.gifts[taker, 0] = odds * beam.weights[parent, flip]
        beam.gifts[taker, 1] = odds * beam.weights[parent, 1 - flip]
    for taker in range(takers):
        parent = beam.parents[taker]
        for word in range(len(beam.words)):
            beam.keys[word, count] = beam.keys[word, parent] ^ frontier.masks[fault, word]
        place = _place(beam, count, table_mask)
        state = beam.table[place]
        if state < 0:
            beam.table[place] = state = count
            beam.weights[state, 0] = beam.weights[state, 1] = beam.scores[state] = 0
            for word in range(len(beam.words)):
                beam.union[word] |= beam.keys[word, state]
            count += 1
        beam.weights[state, 0] += beam.gifts[taker, 0]
        beam.weights[state, 1] += beam.gifts[taker, 1]
        beam.scores[state] += beam.offers[parent]
        best = max(best, beam.offers[parent])
    return count, best


@inner_kernel
def _place(beam: Beam, state: int, table_mask: int) -> Any:
    """Where the table has this state's key, or else where it would go."""
    mixed = np.uint64(0)
    for word in range(len(beam.words)):
        mixed = (mixed ^ beam.keys[word, state]) * _MIX
        mixed ^= mixed >> np.uint64(32)
    place = np.int64((mixed * _MIX) >> np.uint64(33)) & table_mask
    while beam.table[place] >= 0:
        differences = np.uint64(0)
        for word in range(len(beam.words)):
            differences |= beam.keys[word, state] ^ beam.keys[word, beam.table[place]]
        if not differences:
            break
        place = (place + 1) & table_mask
    return place


@inner_kernel
def _index(beam: Beam, count: int, expected: int) -> int:
    """Fill a table that is roomy for `expected` states, and return its length less one."""
    size = 16
    while size < 4 * expected:
        size *= 2
    for place in range(size):
        beam.table[place] = -1
    for state in range(count):
        beam.table[_place(beam, state, size - 1)] = state
    return size - 1


@inner_kernel
def _rescore(beam: Beam, count: int) -> int:
    """Score the states by the present outlook, scaled so that the best has 1. Returns 0 if none has a chance."""
    best = 0.0
    for state in range(count):
        score = beam.weights[state, 0] + beam.weights[state, 1]
        for word in range(len(beam.words)):
            bits = beam.keys[word, state]
            while bits:
                score *= beam.outlook[64 * word + np.int64(trailing_zeros(bits))]
                bits &= bits - _ONE
        beam.gifts[state, 0] = score
        best = max(best, score)
    if not best > 0:
        return 0
    scale = 1 / best
    for state in range(count):
        beam.scores[state] = beam.gifts[state, 0] * scale
        beam.weights[state, 0] *= scale
        beam.weights[state, 1] *= scale
    return count


@inner_kernel
def _prune(beam: Beam, count: int, most: int, floor: Score) -> tuple[int, Score]:
    """Keep the states above `floor`, which is raised until at most `most` are. Returns their number, and the floor."""
    if count > most:
        floor = max(floor, _cut(beam, count, most))
    kept = 0
    for word in range(len(beam.words)):
        beam.union[word] = 0
    for state in range(count):
        if beam.scores[state] >= floor and kept < most:
            for word in range(len(beam.words)):
                beam.keys[word, kept] = beam.keys[word, state]
                beam.union[word] |= beam.keys[word, state]
            beam.weights[kept, 0], beam.weights[kept, 1] = beam.weights[state, 0], beam.weights[state, 1]
            beam.scores[kept] = beam.scores[state]
            kept += 1
    return kept, floor


@inner_kernel
def _cut(beam: Beam, count: int, most: int) -> Score:
    """A score that at most `most` states reach, from a histogram of the floats' leading bits, four bins an octave."""
    best = np.float32(0)
    for state in range(count):
        best = max(best, beam.scores[state])
    top = _leading_bits(best)
    for k in range(_BINS):
        beam.bins[k] = 0
    for state in range(count):
        beam.bins[min(_BINS - 1, top - _leading_bits(beam.scores[state]))] += 1
    depth, reached = 0, beam.bins[0]
    while depth + 1 < _BINS and reached + beam.bins[depth + 1] <= most:
        depth += 1
        reached += beam.bins[depth]
    return np.int32(max(1, top - depth) << 21).view(np.float32)


@inner_kernel
def _leading_bits(score: Score) -> Any:
    return np.float32(score).view(np.int32) >> 21
