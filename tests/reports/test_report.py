import csv
import io
import random
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import scipy.stats
import sinter

from hhqec import InputError
from hhqec.reports.comparison import best_baseline, comparison_figure, ratios
from hhqec.reports.plots import threshold_figure
from hhqec.reports.series import Reading, build_series, describe
from hhqec.reports.splits import split_notes
from hhqec.reports.thresholds import thresholds_of
from hhqec.stats.intervals import interval, per_round
from hhqec.stats.stats_file import read_stats, write_stats

PS = (0.004, 0.006, 0.009, 0.013, 0.02)


def row(errors, shots=100_000, decoder="m", source=None, **metadata):
    counts = Counter({f"shots:{source}": shots} if source else {})
    return sinter.TaskStats(
        f"{decoder}{metadata}".encode().hex(), decoder, metadata, shots, errors, custom_counts=counts
    )


def power_laws(ps=PS, draw=lambda shots, rate: round(shots * rate), **metadata):
    """Curves that cross at p=0.01. At d=3 the rate 500 p^2 equals p at 0.002."""
    return [row(draw(100_000, 0.05 * (p / 0.01) ** ((d + 1) / 2)), d=d, p=p, **metadata) for d in (3, 5) for p in ps]


def series_of(rows):
    return build_series(rows, Reading())[0]


def thresholds(folder="report"):
    return list(csv.DictReader(Path(folder, "thresholds.csv").read_text(encoding="utf-8").splitlines()))


def test_intervals_agree_with_scipy_and_sinter():
    for errors in (0, 7, 100):
        assert interval(errors, 100) == pytest.approx(
            tuple(scipy.stats.binomtest(errors, 100).proportion_ci()), abs=1e-9
        )
    assert per_round(0.1, 15) == pytest.approx(sinter.shot_error_rate_to_piece_error_rate(0.1, pieces=15))


@pytest.mark.slow
def test_bootstrap_intervals_cover_the_true_crossing():
    generator = np.random.default_rng(0)
    found = [thresholds_of(series_of(power_laws(draw=generator.binomial))[0])[0] for _ in range(40)]
    assert sum(each.p_low <= 0.01 <= each.p_high for each in found) >= 35
    assert max(each.p_high / each.p_low for each in found) < 1.2


def test_nothing_is_extrapolated():
    crossing, pseudo, _ = thresholds_of(series_of(power_laws((0.001, 0.003, 0.006)))[0])
    assert crossing.p is None and "no crossing" in crossing.note
    assert pseudo.p == pytest.approx(0.002, rel=0.01) and "distant points" in pseudo.note


def test_settings_keep_series_apart_unless_they_follow_d_or_p():
    rows = [
        row(5, d=d, p=p, b=basis, r=3 * d, p_measure=flips * p)
        for d in (3, 5)
        for p in PS
        for basis in "XZ"
        for flips in (0, 1)
    ]
    assert [describe(series.settings) for series in series_of(rows)] == [
        f"b={b} p_measure={m} r=3*d" for b in "XZ" for m in "0p"
    ]
    assert len(series_of([row(5, d=3, p=0.1, p_idle=0.02), row(5, d=5, p=0.1, p_idle=0.01)])) == 2


def test_trials_are_averaged_and_shared_shots_count_once():
    def point(*rows):
        return series_of(list(rows))[0].curves[None][0]

    folds = point(row(100, p=0.1, fold=0, source="a"), row(300, p=0.1, fold=1, source="a"))
    assert (folds.rate, folds.spread, folds.shots) == pytest.approx((0.002, 2**0.5 * 0.001, 100_000))
    assert point(row(100, p=0.1, source="a"), row(100, p=0.1, source="a")).shots == 100_000
    assert point(row(100, p=0.1, source="a"), row(100, p=0.1, source="b"), row(100, p=0.1)).shots == 300_000


@pytest.mark.slow
def test_exact_crossings_from_a_sweep(run):
    run("evaluate", "-m d=3,5,7 p=0.008,0.009,0.01 decoders=[exact] shots=600000 out=sweep")
    run("report", "stats=sweep")
    crossings = [line for line in thresholds() if line["kind"] == "crossing"]
    for line, expected in zip(crossings, (0.00883, 0.00947), strict=True):
        assert float(line["p"]) == pytest.approx(expected, rel=0.03)
        assert float(line["p_low"]) < expected < float(line["p_high"])
    assert {path.name for path in Path("report").iterdir()} == {
        "bitflip.png",
        "bitflip.pdf",
        "report.html",
        "thresholds.csv",
    }


def test_decoders_are_drawn_together_against_the_best_baseline():
    def scaled(factor, decoder):
        return power_laws(draw=lambda shots, rate: round(factor * shots * rate), decoder=decoder)

    rows = scaled(1.2, "matching") + scaled(1, "exact") + scaled(0.9, "neural") + [row(0, d=3, p=0, decoder="idle")]
    series = {each.decoder: each for each in series_of(rows)}
    assert best_baseline(series) == "exact"
    (*_, last), _ = ratios(series["matching"], series["exact"]).values()
    spread = 1.96 * (0.76 / 24_000 + 0.8 / 20_000) ** 0.5
    assert last == pytest.approx((0.02, 1.2, 1.2 * np.exp(-spread), 1.2 * np.exp(spread)), rel=1e-3)
    figure = comparison_figure("", series, Reading())
    assert [text.get_text() for text in figure.legends[0].texts] == ["exact", "matching", "neural"]
    assert len(threshold_figure("", [("", each, []) for each in series.values()], Reading()).axes) == 3


def test_the_legend_has_no_line_that_is_off_the_axes():
    (series,) = series_of([row(errors, d=3, p=p) for errors, p in ((30_000, 1e-4), (40_000, 2e-4))])
    assert [text.get_text() for text in threshold_figure("", [("", series, [])], Reading()).legends[0].texts] == [
        "d = 3"
    ]


@pytest.mark.slow
def test_plots_are_named_for_what_they_show(run):
    write_stats(
        Path("a.csv"), [each for b in ("X", "Z", "x", "../Z") for each in power_laws(noise="si1000", b=b, g="cx")]
    )
    run("train", "trainer.steps=4 trainer.validation_shots=50 shots=100 out=run")
    run("report", "stats=[a.csv,run]")
    names = {
        "si1000_b-X",
        "si1000_b-Z",
        "si1000_b-x_2",
        "si1000_b-.._Z",
        "bitflip",
        "bitflip_comparison",
        "learning_curves",
    }
    assert {path.stem for path in Path("report").glob("*.png")} == names
    assert Path("report/report.html").read_text().count("<img") == len(names)


@pytest.mark.slow
def test_published_statistics(run, shared):
    run("report", [f"stats={shared}/heavy-hex-demo/stats.csv"])
    assert {(line["decoder"], line["settings"]) for line in thresholds()} == {
        (decoder, f"b={basis} g=cx r=3*d") for decoder in ("internal", "internal_correlated") for basis in "XZ"
    }


def test_users_text_stays_text_and_limits_are_stated(run):
    rows = power_laws(decoder="=cmd()<script>$^$", noise="phaseflip", source="a")
    write_stats(
        Path("stats.csv"), [*rows, row(0, decoder=rows[0].decoder, noise="phaseflip", source="a", d=3, p=0.001)]
    )
    run("report", "stats=stats.csv")
    page = Path("report/report.html").read_text(encoding="utf-8")
    assert "<script>" not in page and "&lt;script&gt;" in page
    assert "no threshold" in page and "below 3.69e-05" in page
    assert thresholds()[0]["decoder"] == "'=cmd()<script>$^$"


@pytest.mark.parametrize(("delimiter", "encoding"), [(",", "utf-8-sig"), (";", "utf-8-sig"), ("\t", "utf-16")])
def test_a_spreadsheets_copy_reads_the_same(tmp_path, delimiter, encoding):
    write_stats(tmp_path / "clean.csv", power_laws(source="a"))
    text = io.StringIO()
    writer = csv.writer(text, delimiter=delimiter)
    for cells in csv.reader((tmp_path / "clean.csv").read_text().splitlines()):
        writer.writerows([[cell.strip() for cell in cells], [""] * len(cells)])
    (tmp_path / "saved.csv").write_bytes(text.getvalue().encode(encoding))
    assert read_stats(tmp_path / "saved.csv") == sinter.read_stats_from_csv_files(tmp_path / "clean.csv")


@pytest.mark.parametrize(
    ("text", "cause"), [("", "empty"), ("a,b\n1,2", "not a sinter CSV"), (sinter.CSV_HEADER, "no rows")]
)
def test_bad_files_name_their_cause(tmp_path, text, cause):
    (tmp_path / "bad.csv").write_text(text)
    with pytest.raises(InputError, match=f"bad.csv .*{cause}"):
        read_stats(tmp_path / "bad.csv")


def test_a_file_cut_anywhere_is_refused_or_has_only_whole_counts(tmp_path):
    rows, path, refused = power_laws(), tmp_path / "cut.csv", 0
    write_stats(path, rows)
    text = path.read_text()
    for length in random.Random(0).sample(range(len(text)), 300):
        path.write_text(text[:length])
        try:
            found = read_stats(path)
            assert found == rows[: len(found)]
        except InputError as error:
            assert "cut.csv" in str(error)
            refused += 1
    assert refused > 250


@pytest.mark.parametrize(
    ("counts", "seconds", "expected"),
    [
        ("1000000.000;66.000;0.000", "1", (1_000_000, 66)),
        ("1.000.000;66.000;0", "1", (1_000_000, 66_000)),
        ("100,000;66,000;0", "0.25", (100_000, 66_000)),
        ("100,000;66,000;0,000", "0,25", (100, 66)),
        ("100,000.000;1,250.000;0", "1", (100_000, 1250)),
        ("100.000;1.250;0", "1", (100_000, 1250)),
        ("100.000;66.000;0", "1", None),
    ],
)
def test_thousands_are_told_from_decimals(tmp_path, counts, seconds, expected):
    (tmp_path / "a.csv").write_text(f"{sinter.CSV_HEADER.replace(',', ';')}\n{counts};{seconds};m;id;{{}};\n")
    if expected is None:
        with pytest.raises(InputError, match=r"line 2: shots is 100\.000, which is ambiguous"):
            read_stats(tmp_path / "a.csv")
    else:
        assert [(row.shots, row.errors) for row in read_stats(tmp_path / "a.csv")] == [expected]


def test_the_legend_fits_the_picture():
    series = series_of(read_stats(Path(__file__).parents[1] / "fixtures/cases/four_decoders.csv"))
    for count in (1, 2, 3, 4):
        figure = threshold_figure(
            "", [("", each, thresholds_of(each)) for each in (series * 2)[1 : count + 1]], Reading()
        )
        figure.draw_without_rendering()
        box = figure.legends[0].get_window_extent()
        assert 0 <= box.x0 < box.x1 <= figure.bbox.width


def test_spellings_of_d_and_p_meet_in_one_series():
    rows = [row(5, d=3, p=0.001), row(5, Distance="3", error_rate="2e-3"), row(5, code_distance=5.0, p="0.1%")]
    (series,) = series_of(rows)
    assert {d: [point.p for point in points] for d, points in series.curves.items()} == {3: [0.001, 0.002], 5: [0.001]}


def test_keys_that_follow_d_only_within_a_setting():
    rows = [
        row(5, d=d, p=p, code=code, q=size * d * d - 1, r=2 * d + 1, path=f"{code}_d{d}_p{p}.stim", t1=1 / p)
        for code, size in (("a", 2), ("b", 3))
        for d in (3, 5, 7)
        for p in PS
    ]
    assert [describe(series.settings) for series in series_of(rows)] == [
        f"code={code} path={code}_d{{d}}_p{{p}}.stim q=f(d) r=f(d) t1=f(p)" for code in "ab"
    ]


def test_real_settings_stay_apart_and_are_named():
    ranges = [*power_laws(PS[:2], bias=10), *power_laws(PS[2:], bias=100)]
    assert len(series_of(ranges)) == 2 and split_notes(series_of(ranges)) == []
    bases = series_of([row(5, d=d, p=p, b=basis, g="cx") for d, basis in ((3, "X"), (5, "Z")) for p in PS])
    assert len(bases) == 2 and "ignore=[b]" in split_notes(bases)[0]


@pytest.mark.slow
def test_noise_among_saturated_points_makes_no_crossing():
    generator = np.random.default_rng(0)

    def crossing(ceiling, worse):
        rates = {
            (d, p): ceiling * -np.expm1(-((p / 0.004) ** 2) * (worse if d == 5 else 1)) for d in (3, 5) for p in PS
        }
        rows = [row(generator.binomial(2000, rate), 2000, d=d, p=p) for (d, p), rate in rates.items()]
        return thresholds_of(series_of(rows)[0])[0].p

    found = [crossing(ceiling, worse) for ceiling in (0.5, 0.75) for worse in (0.6, 1.5) for _ in range(15)]
    assert found.count(None) >= 57


def test_thresholds_per_round():
    def shot_rate(d, p):
        return sinter.shot_error_rate_to_piece_error_rate(
            0.005 * (p / 0.01) ** ((d + 1) / 2), pieces=1 / (3 * d), values=2
        )

    rows = [row(round(1e8 * shot_rate(d, p)), 10**8, d=d, p=p, r=3 * d) for d in (3, 5) for p in PS]
    (series,), _ = build_series(rows, Reading(per="round", observables=2))
    crossing = thresholds_of(series)[0]
    assert (crossing.p, crossing.rate) == pytest.approx((0.01, 0.005), rel=0.002)
