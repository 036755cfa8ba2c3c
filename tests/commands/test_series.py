"""A series of jobs, from its circuits or its table to the error per round."""

import csv
import json
import shutil
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
import sinter
import stim

import hhqec
from hhqec.problems.rounds import stretched
from hhqec.problems.structure import with_rates
from hhqec.runs import series

QUICK = "model=likelihood trainer.steps=4 baselines=[matching]"
NOISE = ("after_clifford_depolarization", "before_round_data_depolarization", "before_measure_flip_probability")


def code(rounds, task="repetition_code:memory", d=3, **rates):
    return stim.Circuit.generated(task, distance=d, rounds=rounds, **dict.fromkeys(NOISE, 0.01) | rates)


def write_job(folder, name, circuit, truth=None, shots=2000):
    """Write a job whose shots follow `truth`, and return the first cells of its row."""
    folder.mkdir(exist_ok=True)
    circuit.to_file(folder / f"{name}.stim")
    sampler = (truth or circuit).compile_detector_sampler(seed=sum(name.encode()))
    sampler.sample_write(shots, filepath=folder / f"{name}.b8", format="b8", obs_out_filepath=folder / f"{name}.01")
    return f"{name}.stim,{name}.b8,{name}.01"


@pytest.fixture
def table(tmp_path):
    """Stim's repetition code at three lengths, in a folder of its own, with a far worse read-out than it says."""
    folder, worse = tmp_path / "my data", {"before_measure_flip_probability": 0.15}
    rows = [f"{write_job(folder, f'r{r}', code(r), code(r, **worse))},3,{r},Z" for r in (1, 4, 7)]
    (folder / "jobs.csv").write_text("\n".join(["circuit,dets,obs,d,rounds,basis", *rows, ""]))
    return folder / "jobs.csv"


def rows_of(folder, decoder="neural"):
    return [row for row in sinter.read_stats_from_csv_files(f"{folder}/stats.csv") if row.decoder == decoder]


def counts(rows):
    return [(row.json_metadata["rounds"], row.shots, row.errors) for row in rows]


def test_train_evaluate_predict_and_python_agree_and_count_no_training_shot(run, table):
    output = run("train", [f"jobs={table}"], QUICK, "out=run")
    trained = counts(rows_of("run"))
    assert [each[:2] for each in trained] == [(1, 1000), (4, 1000), (7, 1000)] and "on one core" in output
    shutil.copy("run/decoder.safetensors", "alone.safetensors")
    run("evaluate", [f"jobs={table}"], "decoders=[alone.safetensors,matching] out=again")
    assert counts(rows_of("again")) == trained
    assert counts(rows_of("again", "matching")) == counts(rows_of("run", "matching"))
    assert counts(hhqec.compare_jobs(hhqec.read_jobs(table), ["run"])) == trained

    output = run("predict", [f"jobs={table}"], "decoder=run out=flips confidence=flips")
    for job, (_, _, errors) in zip(hhqec.read_jobs(table), trained, strict=True):
        flips = np.loadtxt(f"flips/row-{job.row}.01")[1::2]
        assert (flips != job.shots("odd")[1][:, 0]).sum() == errors and f"({errors} of 1,000 shots)" in output
    assert "The error per round" in run("report", "stats=run") and Path("report/detectors_3.png").exists()
    assert "is finished already" in run("train", [f"jobs={table}"], QUICK, "out=run")


def test_a_short_job_borrows_its_rates_from_a_long_one(tmp_path):
    worse = {"before_measure_flip_probability": 0.1}
    rows = [write_job(tmp_path, f"r{r}", code(r), code(r, **worse), n) for r, n in ((5, 40), (8, 20_000))]
    (tmp_path / "jobs.csv").write_text("\n".join(["circuit,dets,obs", *rows]))
    short, _ = hhqec.fit_jobs(hhqec.read_jobs(tmp_path / "jobs.csv"), model="likelihood")
    truth = hhqec.Problem.from_circuit(code(5, **worse))
    assert short.problem.flip_rates[:-1] == pytest.approx(truth.flip_rates[:-1], rel=0.12)


@pytest.mark.slow
def test_only_a_job_that_has_drifted_gets_corrections_of_its_own(tmp_path):
    truths = {"a": None, "b": None, "c": None, "d": code(3, before_measure_flip_probability=0.12)}
    rows = [
        write_job(tmp_path, name, code(3), truth, 8000 if name == "d" else 40_000) for name, truth in truths.items()
    ]
    (tmp_path / "jobs.csv").write_text("\n".join(["circuit,dets,obs", rows[0], rows[1]]))
    steady = hhqec.fit_jobs(hhqec.read_jobs(tmp_path / "jobs.csv"), model="likelihood")
    assert steady[0].weights_hash == steady[1].weights_hash
    (tmp_path / "jobs.csv").write_text("\n".join(["circuit,dets,obs", *rows]))
    *_, other, drifted = hhqec.fit_jobs(hhqec.read_jobs(tmp_path / "jobs.csv"), model="likelihood")
    assert "chose the job's own corrections" in drifted.provenance.reasons[-1]
    assert drifted.problem.flip_rates[:-1].mean() > 1.5 * other.problem.flip_rates[:-1].mean()


def test_jobs_of_all_lengths_share_one_network(tmp_path, monkeypatch):
    monkeypatch.setattr("hhqec.training.series.best_trust", lambda parts: 1.0)
    monkeypatch.setattr("hhqec.models.contest.lead", lambda *_: 10.0)
    rows = [write_job(tmp_path, f"r{r}", code(r), shots=600) for r in (2, 3, 6)]
    (tmp_path / "jobs.csv").write_text("\n".join(["circuit,dets,obs", *rows]))
    jobs, model = hhqec.read_jobs(tmp_path / "jobs.csv"), hhqec.ModelConfig("steered", width=4, new_faults=False)
    decoders = hhqec.fit_jobs(jobs, model=model, trainer=hhqec.TrainerConfig(steps=5))
    assert {each.method for each in decoders} == {"steered network"}
    assert all(each.network.embed.weight.equal(decoders[0].network.embed.weight) for each in decoders)
    assert [row.decoder for row in hhqec.compare_jobs(jobs, [decoders])] == ["neural", "network_off"] * 3


@pytest.mark.slow
def test_the_bases_are_fitted_apart_and_a_new_job_takes_its_own_basis(run, tmp_path):
    tasks = {basis: f"surface_code:rotated_memory_{basis}" for basis in "xz"}
    rows = [write_job(tmp_path, f"{b}{r}", code(r, task), shots=400) for b, task in tasks.items() for r in (2, 4)]
    Path("jobs.csv").write_text("\n".join(["circuit,dets,obs", *rows]))
    output = run("train", "jobs=jobs.csv model.new_faults=false", QUICK, "out=run")
    assert "rows 2, 3\n" in output and "rows 4, 5\n" in output
    for task in tasks.values():
        for rounds in (3, 6):
            problem = hhqec.Problem.from_circuit(code(rounds, task))
            own, peer = hhqec.compare(problem, ["run", "matching"], shots=1500)
            assert own.errors < 1.1 * peer.errors


@pytest.mark.slow
def test_a_run_resumes_job_by_job(run, table, monkeypatch, capsys):
    run("train", [f"jobs={table}"], QUICK, "out=whole")
    count, calls = series.count_all, []
    monkeypatch.setattr(series, "count_all", lambda *given: 1 / (len(calls) - 2) and (calls.append(1) or count(*given)))
    with pytest.raises(ZeroDivisionError):
        run("train", [f"jobs={table}"], QUICK, "out=run")
    assert len(rows_of("run")) == 2 and not Path("run/result.json").exists()
    monkeypatch.setattr(series, "count_all", count)
    capsys.readouterr()
    output = run("train", [f"jobs={table}"], QUICK, "out=run")
    assert "Job 3 of 3" in output and "Job 2 of 3" not in output and "Fitting together" not in output
    assert [(row.strong_id, row.errors) for row in rows_of("run")] == [
        (row.strong_id, row.errors) for row in rows_of("whole")
    ]


@pytest.mark.slow
def test_memory_does_not_grow_with_the_jobs(tmp_path):
    rows, peaks = [write_job(tmp_path, "j" * k, code(20), shots=30_000) for k in range(1, 9)], []
    for count in (2, 8):
        (tmp_path / "jobs.csv").write_text("\n".join(["circuit,dets,obs", *rows[:count]]))
        tracemalloc.start()
        hhqec.compare_jobs(hhqec.read_jobs(tmp_path / "jobs.csv"), ["matching"])
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < peaks[0] + 30_000 * 42


@pytest.mark.parametrize("rounds", [1, 2, 5])
def test_fitted_rates_and_decoders_move_to_fewer_rounds(rounds):
    long, guess, truth = (
        hhqec.make_problem("circuit", d=3, p=p, rounds=r) for r, p in ((8, 0.002), (rounds, 0.001), (rounds, 0.002))
    )
    moved = stretched(with_rates(long, long.faults), guess)
    # A single round is both the first and the last, so no round of a longer experiment is quite like it.
    assert moved.flip_rates == pytest.approx(truth.flip_rates, rel=0.3 if rounds == 1 else 0.03)
    own, best = hhqec.compare(guess, ["circuit_d3", "exact"], shots=3000)
    assert own.errors == best.errors
    with pytest.raises(hhqec.InputError, match="another structure"):
        hhqec.load_decoder("circuit_d3", hhqec.make_problem("circuit", d=3, p=0.001, rounds=rounds, basis="X"))


@pytest.mark.parametrize(
    "change",
    [
        lambda text: "\ufeff" + text.replace("\n", "\r\n"),
        lambda text: text.replace(",", ";").replace(";3;", ";3,0;"),
        lambda text: text.replace("\n", ",seen\n").replace("basis,seen", "basis,remarks").replace(",3,", ",3.0E+00,"),
        lambda text: text.replace(",", "\t").replace("\tZ", "\tz"),
        lambda text: "My jobs,,\n" + text.replace("circuit,dets", '"Circuit", DETS').replace("\n", ",,\n") + ",,,\n\n",
    ],
)
def test_a_table_from_a_spreadsheet_reads_the_same(table, change):
    before = [(job.keys, job.labels) for job in hhqec.read_jobs(table)]
    table.write_text(change(table.read_text()), encoding="utf-8", newline="")
    assert [(job.keys, job.labels) for job in hhqec.read_jobs(table)] == before


@pytest.mark.parametrize(
    ("old", "new", "words", "said"),
    [
        ("r7.b8", "r8.b8", "", r"row 4: its dets, .*r8.b8, is no file"),
        ("r7.stim,r7.b8,r7.01", "r4.stim,r4.b8,r4.01", "", "row 4 repeats the job of row 3"),
        ("r7.stim,r7.b8,r7.01", "r4.stim,../my data/r4.b8,r4.01", "", "row 4: It has the same shots as row 3"),
        ("r7.stim", "r1.stim", "", r"row 4: .*r7\.(b8|01)"),
        ("r7.01", "", "", "row 4: Counting errors needs"),
        (",7,Z", ",seven,Z", "", "row 4: rounds=seven is not valid"),
        (",7,Z", "", "", "row 4 has only 4 of"),
        (",7,Z", ",7,Z,more", "", "row 4 has a cell under no column"),
        ("rounds", "runds", "", "runds.*rounds"),
        ("", "", "rounds=3", "differs between the rows"),
        ("", "", "model=recurrent", "Use model=auto"),
        ("", "", "select=all", "row 2 has no shots left"),
    ],
)
def test_a_mistake_is_named_by_its_row_before_any_work(run, table, old, new, words, said):
    table.write_text(table.read_text().replace(old, new))
    with pytest.raises(hhqec.InputError, match=said):
        run("train", [f"jobs={table}"], words, "out=run")
    assert not Path("run").exists()


def test_a_series_of_circuits_comes_with_the_table_that_decodes_it(run, made_up_chip):
    qpy, aer = pytest.importorskip("qiskit.qpy"), pytest.importorskip("qiskit_aer")
    made_up_chip()
    keys = "calibration=toy.csv rounds=[1,d] basis=[Z,X] state=[0,1] resets=false schedule=dynamic"
    assert "up to 1,250,000 shots" in run("circuit", keys, "out=sub/all.qpy")
    with Path("sub/all.qpy").open("rb") as file:
        result = aer.AerSimulator(method="stabilizer").run(qpy.load(file), shots=10, memory=True).result()
    Path("sub/all_result.json").write_text(json.dumps([result.get_memory(k) for k in range(8)]))
    jobs = hhqec.read_jobs("sub/all_jobs.csv")
    assert len({(job.keys.rounds, job.keys.basis, job.keys.state) for job in jobs}) == 8
    assert not any(np.hstack(job.shots()).any() for job in jobs)
    assert len({str(job.keys.placement) for job in jobs}) == 1


@pytest.mark.parametrize(
    ("words", "said"),
    [
        ("calibration=toy.csv rounds=[1,2] shots=6000000", "Use shots=5000000 or fewer"),
        ("calibration=toy.csv rounds=[3,d]", "twice"),
        ("calibration=toy.csv basis=[]", "empty"),
        ("rounds=[1,2]", "is for a chip"),
    ],
)
def test_a_series_that_cannot_run_is_refused(run, made_up_chip, words, said):
    pytest.importorskip("qiskit")
    made_up_chip()
    with pytest.raises(hhqec.InputError, match=said):
        run("circuit", words, "out=all.qpy")
    assert not list(Path().glob("all*"))


@pytest.mark.slow
def test_report_fits_simulated_rows_and_logs_them(run):
    run("evaluate", "-m noise=phenomenological d=3,5 p=0.002 rounds=2,5,9 shots=20000 out=sweep")
    assert "Lambda" in run("report", "stats=sweep logger=wandb")
    fits, (ratio,) = (
        list(csv.DictReader(Path(f"report/{name}.csv").read_text().splitlines())) for name in ("per_round", "lambda")
    )
    assert [(row["decoder"], row["d"]) for row in fits] == [("matching", "3"), ("matching", "5")]
    assert float(ratio["lambda"]) == pytest.approx(
        float(fits[0]["error_per_round"]) / float(fits[1]["error_per_round"]), rel=1e-3
    )
    assert list(Path("report/wandb").rglob("per_round*.table.json")) and Path("report/per_round.png").exists()
