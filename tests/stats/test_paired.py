import numpy as np
import pytest

from hhqec.stats.paired import Paired


@pytest.mark.parametrize(
    ("both", "only_first", "only_second"),
    [(500, 0.5, 3), (500, 2, 2), (50, 1, 6), (5, 8, 2), (2000, 40, 90), (0, 30, 15)],
)
def test_the_interval_covers_the_true_ratio_also_where_few_shots_differ(both, only_first, only_second):
    counts = np.random.default_rng(0).poisson([both, only_first, only_second], (1500, 3))
    ends = np.array([Paired(a + b, a + c, a).interval for a, b, c in counts.tolist() if a + b and a + c])
    truth = (both + only_first) / (both + only_second)
    covered = np.mean((ends[:, 0] <= truth) & (truth <= ends[:, 1]))
    assert covered > 0.945 and (covered < 0.975 or only_first < 20)


def test_decoders_that_never_differ_still_get_an_interval():
    assert str(Paired(5744, 5744, 5744)) == "tied (1.000 ± 0.001)" and str(Paired(10**6, 10**6, 10**6)).endswith(
        "0.001)"
    )
    assert str(Paired(3, 3, 3)).startswith("tied (1, from 0.")
