from pathlib import Path

import pytest
import sinter

from hhqec import InputError
from hhqec.base.interrupts import Interrupted
from hhqec.reports.comparison import ratios
from hhqec.reports.series import Reading, build_series
from hhqec.stats import counting
from hhqec.stats.stats_file import read_stats


def counts(folder):
    return [(row.shots, row.errors) for row in sinter.read_stats_from_csv_files(Path(folder, "stats.csv"))]


def test_it_stops_at_max_errors_on_the_same_shots(run):
    run("evaluate", "noise=depolarizing d=5 decoders=[matching,exact,depolarizing_d5] max_errors=200 out=run")
    rows = sinter.read_stats_from_csv_files("run/stats.csv")
    assert len({row.shots for row in rows}) == 1 and 200 <= min(row.errors for row in rows) < 600
    for row in rows:
        parts = [row.custom_counts[name] for name in ("logical_x", "logical_z")]
        assert max(parts) < row.errors <= sum(parts)


def test_an_interrupted_count_goes_on_with_fresh_shots(run, monkeypatch):
    run("evaluate", "decoders=[matching,union_find] shots=20000 out=whole")
    real, seen = counting._failures, []

    def interrupted_once(problem, decoder, batch, lenient):
        seen.append(batch.detectors.numpy().tobytes())
        if len(seen) == 6:
            raise Interrupted(15)
        return real(problem, decoder, batch, lenient)

    monkeypatch.setattr(counting, "_failures", interrupted_once)
    with pytest.raises(Interrupted):
        run("evaluate", "decoders=[matching,union_find] shots=20000 out=parts")
    assert [shots for shots, _ in counts("parts")] == [768, 768] and not Path("parts/result.json").exists()
    run("evaluate", "decoders=[matching,union_find] shots=20000 out=parts")
    assert counts("parts") == counts("whole")
    before = set(seen)
    seen[:] = [None] * 6
    run("evaluate", "decoders=[matching,union_find] shots=25000 out=parts")
    assert counts("parts")[0][0] == 25_000 and before.isdisjoint(seen)


def test_it_keeps_off_other_peoples_files_and_other_problems(run):
    Path("stats.csv").write_text("mine")
    with pytest.raises(InputError, match="not this run's"):
        run("evaluate", "out=.")
    assert Path("stats.csv").read_text() == "mine"
    with pytest.raises(InputError, match="trained for noise=bitflip d=3"):
        run("evaluate", "d=5 decoders=[bitflip_d3]")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("p=0.009 decoders=[bitflip_d5]", {"noise": "bitflip", "d": 5, "p": 0.009}),
        ("noise=depolarizing decoders=[matching,depolarizing_d7]", {"d": 7, "p": 0.005}),
        ("p=0.002 decoders=[circuit_d3]", {"noise": "circuit", "rounds": 9, "p": 0.002}),
    ],
)
def test_the_decoder_supplies_the_keys_that_are_left_out(run, words, expected):
    output = run("evaluate", words, "shots=100 out=run")
    assert expected.items() <= sinter.read_stats_from_csv_files("run/stats.csv")[0].json_metadata.items()
    assert output.count("other rates than its own") == words.startswith("p=")


def test_the_first_decoder_is_set_against_the_others_shot_by_shot(run):
    output = run("evaluate", "noise=depolarizing d=5 decoders=[exact,matching] shots=20000")
    assert "exact is (ratio of errors)" in output and "better (0.8" in output.replace("0.7", "0.8")


def test_the_reports_intervals_are_paired_where_the_shots_were_the_same(run):
    for folder, words in (("same", "decoders=[matching,exact]"), ("apart", "-m decoders=[matching],[exact]")):
        run("evaluate", words, f"noise=depolarizing shots=50000 out={folder}")
    widths = {}
    for folder in ("same", "apart"):
        rows = [row for path in Path(folder).rglob("stats.csv") for row in read_stats(path)]
        exact, matching = build_series(rows, Reading())[0]
        ((ratio,),) = ratios(matching, exact).values()
        widths[folder] = ratio.high - ratio.low
    assert widths["same"] < widths["apart"] / 2
