"""The table that ends a run."""

import sinter

from hhqec.stats.table import results_table


def test_a_decoder_that_does_no_better_than_a_guess_has_no_rate_per_round():
    rows = [
        sinter.TaskStats(strong_id="a", decoder="matching", json_metadata={"rounds": 2}, shots=100, errors=errors)
        for errors in (18, 52)
    ]
    assert [line[-1] for line in results_table(rows, 1)] == ["per round", "0.1", "at chance"]
    assert "at chance" not in results_table(rows, 2)[-1]
