import numpy as np
import pytest
import sinter

from hhqec.reports.per_round import curves_of, per_round_table
from hhqec.reports.series import Reading
from hhqec.stats.per_round import Length, fit_per_round, suppression


def sampled(generator, error, amplitude, rounds, shots):
    rates = (1 - amplitude * (1 - 2 * error) ** np.array(rounds)) / 2
    return [Length(r, generator.binomial(shots, p) / shots, shots) for r, p in zip(rounds, rates, strict=True)]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("error", "amplitude", "rounds", "shots"), [(0.03, 1.04, (3, 7, 15, 25), 5000), (0.0005, 0.99, (2, 10, 30), 1000)]
)
def test_the_interval_covers_the_truth_about_95_times_in_100(error, amplitude, rounds, shots):
    generator = np.random.default_rng(0)
    fits = [fit_per_round(sampled(generator, error, amplitude, rounds, shots)) for _ in range(200)]
    assert 0.91 <= np.mean([fit.low <= error <= fit.high for fit in fits]) <= 0.985
    assert np.mean([fit.is_poor for fit in fits]) < 0.04


def test_an_error_that_grows_with_the_round_is_a_poor_fit_with_a_wider_interval():
    growing, steady = ([Length(r, (1 - 0.98 ** (r**k)) / 2, 50_000) for r in (2, 6, 12, 20)] for k in (1.3, 1))
    poor, good = fit_per_round(growing), fit_per_round(steady)
    assert poor.is_poor and not good.is_poor and poor.high - poor.low > 5 * (good.high - good.low)


def test_no_errors_give_an_upper_bound_and_guessing_no_upper_bound():
    none, guess = (fit_per_round([Length(r, rate, 1000) for r in (2, 10)]) for rate in (0, 0.5))
    assert none.error == none.low == 0 < none.high < 0.001 and guess.high > 0.49
    assert suppression(none, none) is None


def test_the_two_states_count_alike_however_many_shots_they_have():
    def row(rounds, state, rate, shots):
        metadata = {"d": 3, "b": "X", "r": rounds, "state": state, "measured": f"{rounds}{state}"}
        return sinter.TaskStats(f"{rounds}{state}", "matching", metadata, shots, round(rate * shots))

    means = {r: (1 - 0.96**r) / 2 for r in (2, 5, 9)}
    rows = [
        row(r, s, mean * share, n) for r, mean in means.items() for s, share, n in ((0, 0.2, 10**7), (1, 1.8, 10**6))
    ]
    header, line = per_round_table(curves_of(rows, Reading()))
    assert line[:3] == ["matching", "3", "X"] and float(line[header.index("error_per_round")]) == pytest.approx(
        0.02, rel=1e-3
    )
    assert "differ in their logical states" in per_round_table(curves_of(rows[1:], Reading()))[1][-1]
