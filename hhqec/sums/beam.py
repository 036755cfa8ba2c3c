"""The pruned sum for one shot: the likeliest states in a hash table, where equal keys merge.

A state's key has a bit for each open detector that its faults leave unexplained. Its score is its weight times the
outlook of each such detector, so at the end, with none open, the scores are the weights. This is the method of the
Frontier decoder (arXiv:2606.20513), with our own ranking. `pruned_plain.py` is the version to read first.

Most of the time would go to branches that the processor cannot predict, so sixteen states are handled at once wherever
that can be done, and loops have fixed lengths.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import uint64
from numba.cpython.unsafe.numbers import trailing_zeros

from hhqec.base.jit import inlined, inner_routine
from hhqec.base.lanes import count_ones, greatest, lanes_above, larger, load, smaller, store, where_bit
from hhqec.sums.frontier import Frontier
from hhqec.sums.outlook import Prior

# Unsigned indices spare the kernels a test for negative ones.
_ZERO, _ONE, _MIX = np.uint64(0), np.uint64(1), np.uint64(0x9E3779B97F4A7C15)
_LANES, _EMPTY, _UNITY, _TINY = np.uint64(16), np.uint32(0xFFFFFFFF), np.float32(1), np.float32(1e-30)
# Between prunings, the states may grow to this many times their limit.
_ROOM = 3
_BINS = 256
# A unit of work offers a fault to a row of states, or moves one state. A step's other work is this much for each row.
_STEP_WORK = np.uint64(8)
# These keep float32 in range where one step changes dozens of outlooks.
_LEAST_FACTOR, _MOST_FACTOR = np.float32(1e-20), np.float32(1e18)
Index = Any  # A uint64.
Score = Any  # A float32.


class Beam(NamedTuple):
    """The working memory of the search.

    The length of `words` is that of a key, which as a tuple is a constant to the compiler.
    """

    words: tuple[int, ...]
    # For each state. Scores are zero past the last.
    keys: np.ndarray  # (words, states), and a row for the padding slot
    scores: np.ndarray  # (2, states), for the two values of the first observable
    offers: np.ndarray  # the same, after the fault in hand
    takers: np.ndarray  # the states that take that fault
    # For each slot:
    outlook: np.ndarray
    relief: np.ndarray  # the inverse of the outlook
    most_gain: np.ndarray  # the most that flipping it multiplies any state's score by
    # The rest:
    wakes: np.ndarray  # for each step: whether it opens a detector that fired
    table: np.ndarray  # of states, by their keys' hashes
    union: np.ndarray  # of all keys
    bins: np.ndarray
    tally: np.ndarray  # of the last shot: its work, and the highest floor that a lack of room forced

    @staticmethod
    def make(frontier: Frontier, most_states: int) -> "Beam":
        words, capacity = frontier.masks.shape[1], 2 * _ROOM * most_states + 64
        outlook, relief, most_gain = np.ones((3, 64 * words + 1), np.float32)
        return Beam(
            words=(0,) * words,
            keys=np.zeros((words + 1, capacity), np.uint64),
            scores=np.zeros((2, capacity), np.float32),
            offers=np.zeros((2, capacity), np.float32),
            takers=np.zeros(capacity, np.uint32),
            outlook=outlook,
            relief=relief,
            most_gain=most_gain,
            wakes=np.zeros(len(frontier.closing_slots), np.uint8),
            table=np.zeros(4 << capacity.bit_length(), np.uint32),
            union=np.zeros(words, np.uint64),
            bins=np.zeros(_BINS, np.int64),
            tally=np.zeros(2),
        )


@inner_routine
def sum_shot(
    frontier: Frontier,
    prior: Prior,
    beam: Beam,
    fired: np.ndarray,
    outlook: np.ndarray,
    most: int,
    gap: Score,
    brink: Score,
) -> Index:
    """Sum over the faults of one shot, and return how many states are alive at the end.

    It keeps at most `most` states, and none with less than `gap` times the best score.

    If all the leaders end in one step, and the best survivor had less than `brink` of their score, its rivals may have
    been pruned, so none counts as alive. The caller must set the scores to zero again.
    """
    count, limit = _ONE, uint64(most)
    for step in range(len(beam.wakes)):
        beam.wakes[step] = 0
    for detector in range(len(fired)):
        beam.wakes[frontier.opening_steps[detector]] |= fired[detector]
    for word in range(len(beam.words)):
        beam.keys[word, 0] = beam.union[word] = 0
    beam.scores[0, 0] = 1
    work = _ZERO
    beam.tally[1] = 0

    for step in range(uint64(len(frontier.closing_slots))):
        # The most that a fault of this step can score, unless it explains some detector.
        promise = prior.step_odds[step] * max(outlook[frontier.touch_starts[step]], _TINY)
        if not (_is_involved(frontier, beam, step) | (promise >= gap)):
            continue
        promise *= _open(frontier, beam, count, step, fired, outlook)
        # The table is made only once a state takes a fault, which in most steps none does.
        table_mask, floor, top = _ZERO, gap, _UNITY
        first, last = uint64(frontier.fault_starts[step]), uint64(frontier.fault_starts[step + _ONE])
        for fault in range(first, first if promise < gap else last):
            if prior.odds[fault] * _most_gain(frontier, beam, fault) * top < floor:
                continue
            takers = _offer(frontier, beam, count, fault, prior.odds[fault], floor)
            work += _rows(count) + takers
            if not takers:
                continue
            if uint64(2) * (count + takers) > table_mask:
                table_mask = _index(beam, count, count + takers)
            count, best = _fold(frontier, beam, count, takers, fault, table_mask)
            floor, top = max(floor, gap * best), max(top, best)
            if count > uint64(_ROOM) * limit:
                count, floor = _prune(beam, count, limit + limit, floor)
                table_mask = _index(beam, count, count)
        work += _STEP_WORK * _rows(count)
        if _close(frontier, beam, count, step, outlook, gap, brink) < count or count > limit:
            count = _prune(beam, count, limit, gap)[0]
        if not count:
            break
    beam.tally[0] = work
    return count


@inlined
def _is_involved(frontier: Frontier, beam: Beam, step: Index) -> bool:
    """Return whether some state leaves one of the step's detectors unexplained, or the step opens one that fired."""
    shared = uint64(beam.wakes[step])
    for word in range(len(beam.words)):
        shared |= beam.union[word] & frontier.step_masks[step, word]
    return shared != 0


@inlined
def _open(frontier: Frontier, beam: Beam, count: Index, step: Index, fired: np.ndarray, outlook: np.ndarray) -> Score:
    """Read the outlook of the step's detectors, and return the most that explaining them can add to a score."""
    touches = range(uint64(frontier.touch_starts[step]), uint64(frontier.touch_starts[step + _ONE]))
    if beam.wakes[step]:
        # A detector that fired starts out unexplained in every state, so their ranks stay as they are.
        for touch in touches:
            word, bit = _place_of(beam, frontier.touch_slots[touch])
            if frontier.touch_opens[touch] & fired[frontier.touch_detectors[touch]]:
                beam.union[word] |= bit
                for state in range(count):
                    beam.keys[word, state] |= bit
    bonus = _UNITY
    for touch in touches:
        slot, value = frontier.touch_slots[touch], max(outlook[touch], _TINY)
        relief = _UNITY / value
        gain = max(value, relief * np.float32(_in_union(beam, slot)))
        beam.outlook[slot], beam.relief[slot], beam.most_gain[slot] = value, relief, gain
        bonus *= max(_UNITY, gain)
    closing = frontier.closing_slots[step]
    return bonus * max(_UNITY, beam.relief[closing] * np.float32(_in_union(beam, closing)))


@inlined
def _close(
    frontier: Frontier, beam: Beam, count: Index, step: Index, outlook: np.ndarray, gap: Score, brink: Score
) -> Index:
    """Move the scores to the outlook after the step, with the best at 1. Returns how many states stay above `gap`.

    Those that leave the closing detector unexplained end here.
    """
    first, last = uint64(frontier.touch_starts[step]), uint64(frontier.touch_starts[step + _ONE])
    best = load(beam.scores[0], 0) * np.float32(0)
    for row in range(_rows(count)):
        factor = best * np.float32(0) + _UNITY
        for touch in range(first + _ONE, last):
            slot = frontier.touch_slots[touch]
            word, bit = _place_of(beam, slot)
            change = outlook[frontier.next_touches[touch]] * beam.relief[slot]
            factor = larger(factor * where_bit(beam.keys[word], row, bit, change, _UNITY), _LEAST_FACTOR)
        word, bit = _place_of(beam, frontier.closing_slots[step])
        factor *= where_bit(beam.keys[word], row, bit, np.float32(0), _UNITY)
        best = larger(best, _scale(beam.scores, beam.scores, row, factor))
    top, above = greatest(best), _ZERO
    scale = _UNITY / top if top > max(brink, _TINY) else np.float32(0)
    for row in range(_rows(count)):
        above += count_ones(lanes_above(_scale(beam.scores, beam.scores, row, scale), gap))
    return above


@inlined
def _most_gain(frontier: Frontier, beam: Beam, fault: Index) -> Score:
    """Return a bound on the factor, beyond its odds, by which the fault changes any state's score."""
    slots, gains = frontier.first_slots, beam.most_gain
    gain = (gains[slots[fault, 0]] * gains[slots[fault, 1]]) * (gains[slots[fault, 2]] * gains[slots[fault, 3]])
    for entry in _later_entries(frontier, fault):
        gain *= gains[frontier.entry_slots[entry]]
    return gain


@inlined
def _offer(frontier: Frontier, beam: Beam, count: Index, fault: Index, odds: Score, floor: Score) -> Index:
    """Score each state with this fault, list those above `floor`, and return their number."""
    takers = _ZERO
    for row in range(_rows(count)):
        factor = odds * _flip_factor(beam, row, frontier.first_slots[fault, 0])
        for k in range(1, 4):
            factor *= _flip_factor(beam, row, frontier.first_slots[fault, k])
        for entry in _later_entries(frontier, fault):
            factor = smaller(factor * _flip_factor(beam, row, frontier.entry_slots[entry]), _MOST_FACTOR)
        lanes = lanes_above(_scale(beam.scores, beam.offers, row, smaller(factor, _MOST_FACTOR)), floor)
        while lanes:
            beam.takers[takers] = row * _LANES + trailing_zeros(lanes)
            takers += _ONE
            lanes &= lanes - _ONE
    return takers


@inlined
def _fold(
    frontier: Frontier, beam: Beam, count: Index, takers: Index, fault: Index, table_mask: Index
) -> tuple[Index, Score]:
    """Add the takers' offers to the states that they lead to. Returns the number of states, and the best offer."""
    flip, best = uint64(frontier.flips[fault]), np.float32(0)
    for taker in range(takers):
        parent = beam.takers[taker]
        for word in range(len(beam.words)):
            beam.keys[word, count] = beam.keys[word, parent] ^ frontier.masks[fault, word]
            beam.union[word] |= beam.keys[word, count]
        place = _lookup(beam, count, table_mask)
        is_new = beam.table[place] == _EMPTY
        beam.table[place] = state = count if is_new else uint64(beam.table[place])
        count += uint64(is_new)
        beam.scores[0, state] += beam.offers[flip, parent]
        beam.scores[1, state] += beam.offers[_ONE - flip, parent]
        best = max(best, beam.offers[0, parent] + beam.offers[1, parent])
    for k in range(4):
        _note_flip(beam, frontier.first_slots[fault, k])
    for entry in _later_entries(frontier, fault):
        _note_flip(beam, frontier.entry_slots[entry])
    return count, best


@inlined
def _lookup(beam: Beam, state: Index, table_mask: Index) -> Index:
    """Return where the hash table has this state's key, or else where that would go."""
    mixed = _ZERO
    for word in range(len(beam.words)):
        mixed = (mixed ^ beam.keys[word, state]) * _MIX
        mixed ^= mixed >> uint64(32)
    place = ((mixed * _MIX) >> uint64(33)) & table_mask
    while beam.table[place] != _EMPTY:
        differences = _ZERO
        for word in range(len(beam.words)):
            differences |= beam.keys[word, state] ^ beam.keys[word, beam.table[place]]
        if not differences:
            break
        place = (place + _ONE) & table_mask
    return place


@inlined
def _index(beam: Beam, count: Index, expected: Index) -> Index:
    """Fill a table that is roomy for `expected` states, and return its length less one."""
    size = uint64(128)
    while size < uint64(4) * expected:
        size += size
    for place in range(size):
        beam.table[place] = _EMPTY
    for state in range(count):
        beam.table[_lookup(beam, state, size - _ONE)] = state
    return size - _ONE


@inlined
def _prune(beam: Beam, count: Index, most: Index, floor: Score) -> tuple[Index, Score]:
    """Keep the states above `floor`, which is raised until at most `most` are. Returns their number, and the floor."""
    above, kept = _ZERO, _ZERO
    for row in range(_rows(count)):
        above += count_ones(lanes_above(load(beam.scores[0], row) + load(beam.scores[1], row), floor))
    if above > most:
        floor = max(floor, _cut(beam.scores, beam.bins, count, most))
        beam.tally[1] = max(beam.tally[1], floor)
    for word in range(len(beam.words)):
        beam.union[word] = 0
    for state in range(count):
        unflipped, flipped = beam.scores[0, state], beam.scores[1, state]
        keeps = uint64((unflipped + flipped > floor) & (kept < most))
        for word in range(len(beam.words)):
            beam.keys[word, kept] = key = beam.keys[word, state]
            beam.union[word] |= key * keeps
        beam.scores[0, state] = beam.scores[1, state] = 0
        beam.scores[0, kept], beam.scores[1, kept] = unflipped * np.float32(keeps), flipped * np.float32(keeps)
        kept += keeps
    return kept, floor


@inner_routine
def _cut(scores: np.ndarray, bins: np.ndarray, count: Index, most: Index) -> Score:
    """Return a score that at most `most` states pass.

    It comes from a histogram of the floats' leading bits, with four bins to an octave.
    """
    top = _leading_bits(np.float32(0))
    for state in range(count):
        top = max(top, _leading_bits(scores[0, state] + scores[1, state]))
    for k in range(_BINS):
        bins[k] = 0
    for state in range(count):
        bins[min(_BINS - 1, top - _leading_bits(scores[0, state] + scores[1, state]))] += 1
    depth, reached = 0, bins[0]
    while depth + 1 < _BINS and reached + bins[depth + 1] <= most:
        depth += 1
        reached += bins[depth]
    return np.int32((max(1, top - depth) << 21) - 1).view(np.float32)


@inlined
def _scale(scores: np.ndarray, scaled: np.ndarray, row: Index, factor: Any) -> Any:
    """Multiply a row of both classes' scores, and return their sums."""
    unflipped, flipped = load(scores[0], row) * factor, load(scores[1], row) * factor
    store(scaled[0], row, unflipped)
    store(scaled[1], row, flipped)
    return unflipped + flipped


@inlined
def _flip_factor(beam: Beam, row: Index, slot: Index) -> Any:
    word, bit = _place_of(beam, slot)
    return where_bit(beam.keys[word], row, bit, beam.relief[slot], beam.outlook[slot])


@inlined
def _note_flip(beam: Beam, slot: Index) -> None:
    beam.most_gain[slot] = max(beam.outlook[slot], beam.relief[slot])


@inlined
def _later_entries(frontier: Frontier, fault: Index) -> range:
    return range(uint64(frontier.entry_starts[fault]) + uint64(4), uint64(frontier.entry_starts[fault + _ONE]))


@inlined
def _place_of(beam: Beam, slot: Index) -> tuple[Index, Index]:
    """Return the word of a key that holds a slot, and the slot's bit in it."""
    return uint64(slot) >> uint64(6) if len(beam.words) > 1 else _ZERO, _ONE << (uint64(slot) & uint64(63))


@inlined
def _in_union(beam: Beam, slot: Index) -> Index:
    return (beam.union[_place_of(beam, slot)[0]] >> (uint64(slot) & uint64(63))) & _ONE


@inlined
def _rows(count: Index) -> Index:
    return (count + _LANES - _ONE) // _LANES


@inlined
def _leading_bits(score: Score) -> Any:
    return np.float32(score).view(np.int32) >> 21
