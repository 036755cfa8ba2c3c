"""train and evaluate as Hydra applications."""

import json
from pathlib import Path

import pytest
import sinter
import yaml

QUICK = "trainer.steps=10 trainer.batch_size=64 trainer.validation_shots=2000 shots=500 baselines=[]"


def results(folder):
    return [json.loads((run / "result.json").read_text()) for run in sorted(Path(folder).iterdir())]


def test_flags_and_grammar(run):
    words = "experiment=paper_labels ~exclude +mine=7 seed=${mine} +d=5 ~trainer.lr"
    plain, resolved = (yaml.safe_load(run("train", words, flags)) for flags in ("--cfg job", "-c job --resolve"))
    assert (plain["seed"], resolved["seed"], resolved["d"], resolved["noise"]["p_measure"]) == ("${mine}", 7, 5, 0.005)
    assert "exclude" not in resolved and "lr" not in resolved["trainer"]
    assert yaml.safe_load(run("train", "--cfg", words)) == resolved
    assert [job["d"] for job in yaml.safe_load_all(run("evaluate", "d=3,5 --cfg -m"))] == [3, 5]
    assert not list(Path().iterdir())


def test_an_experiments_grid_with_exclusions_and_typed_values(run):
    jobs = list(yaml.safe_load_all(run("train", "-m experiment=paper_labels_reduced p=0.01 trainer.epochs=1 --cfg")))
    assert len(jobs) == 9 and ("search", 7) not in {(job["labels"], job["d"]) for job in jobs}
    assert {(job["noise"]["p_measure"], job["trainer"]["epochs"], job["trainer"]["lr"]) for job in jobs} == {
        (0.01, 1, 0.02)
    }


def test_rounds_follow_d_and_excluded_jobs_do_not_run(run):
    run("evaluate", "-m noise=phenomenological d=3,5,7 rounds=3d shots=10 exclude=[{d:7}] out=sweep")
    assert [result["settings"]["rounds"] for result in results("sweep")] == [9, 15]
    assert [path.name for path in Path().iterdir()] == ["sweep"]


@pytest.mark.parametrize("name", ["a'b\"c\\", "1e3", "x\\${d}", "${d}", "d=3,p=[1,2] \u00e9", "true"])
def test_paths_arrive_as_typed(run, name):
    Path(name).write_text("error(0.1) D0 L0")
    assert yaml.safe_load(run("evaluate", [f"dem={name}", f"decoders=[matching,{name}]", "--cfg"]))["dem"] == name
    run("evaluate", ["-m", f"dem={name}", "seed=0,1", "shots=10", "out=sweep"])
    assert [result["settings"]["file"] for result in results("sweep")] == [name, name]


def test_callbacks_trainer_arguments_and_loggers(run):
    stop = "callbacks=early_stopping callbacks.early_stopping.min_delta=9 callbacks.early_stopping.patience=2"
    keep = "callbacks.keep._target_=lightning.pytorch.callbacks.ModelCheckpoint"
    words = (
        f"{QUICK} {stop} {keep} trainer.accumulate_grad_batches=2 +trainer.gradient_clip_val=0.5 logger=csv out=runs/a"
    )
    for _ in range(2):
        Path("runs/a/result.json").unlink(missing_ok=True)
        run("train", words)
        assert results("runs")[0]["kept_step"] == 3
    assert "val/loss" in Path("runs/a/csv/version_0/metrics.csv").read_text() and list(
        Path("runs/a").rglob("epoch=*.ckpt")
    )

    def weights(more):
        run("train", QUICK, "trainer.optimizer=sgd", more, f"out={more}")
        return json.loads(Path(more, "result.json").read_text())["weights"]

    assert weights("trainer.gradient_clip_val=1e9") != weights("trainer.gradient_clip_val=1e-3")


@pytest.mark.slow
def test_submitit_runs_a_sweep(spawn, tmp_path):
    pytest.importorskip("hydra_plugins.hydra_submitit_launcher")
    process = spawn("train", QUICK, "-m hydra/launcher=submitit_local d=3,5 out=sweep")
    errors = process.communicate(timeout=400)[1]
    assert process.returncode == 0, errors
    assert [result["settings"]["d"] for result in results(tmp_path / "sweep")] == [3, 5]


@pytest.mark.slow
def test_optuna_minimises_the_validation_rate(run):
    pytest.importorskip("hydra_plugins.hydra_optuna_sweeper")
    search = "hydra/sweeper=optuna hydra.sweeper.n_trials=3 hydra.sweeper.n_jobs=1 hydra.sweeper.sampler.seed=1"
    run("train", QUICK, "-m trainer.steps=30 trainer.lr=tag(log,interval(0.001,0.5)) out=sweep", search)
    folders = list(Path("sweep").iterdir())
    validated = [json.loads((each / "metrics.jsonl").read_text().splitlines()[-1]) for each in folders]
    (summary,) = Path("multirun").rglob("optimization_results.yaml")
    best = yaml.safe_load(summary.read_text())["best_value"]
    assert len(folders) == 3 and best == min(metrics["val/logical_error_rate"] for metrics in validated)
    assert best not in [sinter.read_stats_from_csv_files(each / "stats.csv")[0].errors / 500 for each in folders]
