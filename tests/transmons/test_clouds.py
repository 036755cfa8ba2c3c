import numpy as np
import pytest
import torch

from hhqec.transmons.cloud_fit import fit_clouds, with_leaked_clouds
from hhqec.transmons.clouds import Clouds


@pytest.fixture(scope="module")
def measured(shared):
    """Real points, as halves to fit and to test."""
    points = np.load(shared / "readout/three_states.npy") @ [1, 1j]
    return points[:, ::2, None], torch.tensor(points[:, 1::2].T, dtype=torch.complex64)


def test_on_real_points_the_doubts_count_the_misreadings(measured):
    clouds, points = fit_clouds(measured[0][:2]), measured[1][:, :2]
    bits, doubts, _ = clouds.read(points)
    wrong = bits != torch.tensor([0, 1])
    assert wrong.float().mean() < 0.02
    for chosen in (doubts < 0.02, doubts >= 0.02):
        assert float(doubts[chosen].sum()) == pytest.approx(float(wrong[chosen].sum()), rel=0.2)


def test_a_leaked_cloud_is_found_where_none_was_prepared(measured):
    zero, one, two = measured[0][:, :, 0]
    clouds, known = fit_clouds(measured[0][:2]), fit_clouds(measured[0])
    job = np.random.default_rng(0).permutation(np.concatenate([zero[:8000], one[:8000], two[:160]]))
    found = with_leaked_clouds(clouds, [job])
    assert (found.centres[0, 2] - known.centres[0, 2]).abs() < known.widths[0]
    leaked = (found.read(measured[1]).leaks > 0.5).float().mean(0)
    assert leaked[2] > 0.6 and leaked[:2].max() < 0.01
    assert not with_leaked_clouds(clouds, [np.concatenate([zero[:8000], one[:8000]])]).shares[0, 2].any()


@pytest.mark.parametrize("seed", range(3))
def test_the_fit_finds_the_overlap_and_the_tail_at_any_scale(seed):
    generator = np.random.default_rng(seed)
    overlap = generator.uniform(0.002, 0.03)
    truth = Clouds.with_errors(np.array([[overlap, overlap + generator.uniform(0.01, 0.04)]]), leaks=False)
    points = truth.draw(torch.arange(2)[:, None, None].expand(2, 20_000, 1), torch.Generator().manual_seed(seed))
    turn = 10.0 ** generator.integers(-6, 9) * np.exp(6j * generator.random())
    found = fit_clouds((points.numpy() + 3j) * turn)
    assert float(found.widths[0]) == pytest.approx(abs(turn), rel=0.03)
    assert float(found.shares[0, 1, 3]) == pytest.approx(float(truth.shares[0, 1, 3]), abs=0.015)
