"""Comparing decoders from Python."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any

import sinter

from hhqec.base.errors import InputError, check_at_least, check_type
from hhqec.base.files import digest
from hhqec.base.typed import converted
from hhqec.loading.by_name import as_decoder
from hhqec.problems.problem import ProblemSource, as_problem
from hhqec.stats.counting import count_all, fresh_shots, to_rows


def compare(
    problem: ProblemSource, decoders: Sequence[Any] | Mapping[str, Any], *, shots: int = 100_000, seed: int = 0
) -> list[sinter.TaskStats]:
    """Count each decoder's errors on the same fresh shots, which no training or validation draws.

    A decoder is a name or a path as for `load_decoder`, an `hhqec.Decoder`, a `sinter.Decoder`, or anything with
    PyMatching's `decode_batch`. The keys of a mapping name the rows. The same seed gives the same shots.

    >>> import hhqec
    >>> rows = compare(hhqec.make_problem("bitflip", d=3, p=0.005), ["bitflip_d3", "exact"], shots=1000)
    >>> [(row.decoder, row.shots) for row in rows]
    [('neural', 1000), ('exact', 1000)]
    """
    problem, shots, seed = as_problem(problem), converted("shots", shots, int), converted("seed", seed, int)
    check_type("decoders", decoders, (list, tuple, Mapping), 'a list such as [decoder, "matching"]')
    check_at_least(1, shots=shots)
    if not decoders:
        raise InputError('decoders is empty. Give a list such as [decoder, "matching"].')
    if isinstance(decoders, Mapping):
        loaded = [copy.copy(as_decoder(thing, problem, str(name))) for name, thing in decoders.items()]
        for decoder, name in zip(loaded, decoders, strict=True):
            decoder.name = str(name)
    else:
        loaded = [as_decoder(thing, problem) for thing in decoders]
    shots_id = digest(["compare", problem.fingerprint, seed])
    tallies = count_all(problem, loaded, fresh_shots(problem, shots, shots_id))
    return to_rows(problem, loaded, tallies, shots_id=shots_id)
