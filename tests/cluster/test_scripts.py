import os
import subprocess
from pathlib import Path

import pytest

from hhqec import InputError


def array_script(output):
    return "#!/bin/bash" + output.split("#!/bin/bash")[1]


def test_perlmutter_layouts(run):
    single = run("submit", "cluster=perlmutter cluster.account=m1 cluster.throttle=3 d=3,5 p=0.01,0.02 --dry-run")
    for option in ("array=0-3%3", "account=m1", "qos=shared", "constraint=gpu", "gpus-per-task=1", "signal=B:USR1@120"):
        assert f"#SBATCH --{option}\n" in array_script(single)
    container = "cluster.container=shifter cluster.image=me/hhqec:1"
    several = array_script(
        run("submit", "cluster=perlmutter trainer.devices=4 trainer.num_nodes=2 --dry-run", container)
    )
    for option in ("nodes=2", "ntasks-per-node=4", "gpus-per-node=4", "qos=regular"):
        assert f"#SBATCH --{option}\n" in several
    assert (
        "--gpus-per-task" not in several
        and 'shifter --env=NUMBA_CACHE_DIR="$NUMBA_CACHE_DIR" --module=gpu,nccl-cu13-plugin --image=me/hhqec:1 python'
        in several
    )
    assert "module load nccl/2.29.2-cu13" in run(
        "submit", "cluster=perlmutter trainer.devices=4 trainer.num_nodes=2 --dry-run"
    )
    assert "nccl" not in array_script(single)
    assert not list(Path().iterdir())


def test_values_reach_the_job_as_text(run, tmp_path):
    awkward = "a b'c\"; touch made $(touch made) `touch made` @{x}"
    script = array_script(run("submit", "evaluate d=3,5 --dry-run", [f"out={awkward}"]))
    Path("srun").write_text('#!/bin/sh\nprintf "%s\\n" "$@"\n')
    Path("srun").chmod(0o755)
    environment = os.environ | {"PATH": f"{tmp_path}:{os.environ['PATH']}", "SLURM_ARRAY_TASK_ID": "1"}
    words = subprocess.run(
        ["bash"], input=script, env=environment, capture_output=True, text=True, check=True
    ).stdout.splitlines()
    assert words[-2] == "d=5" and words[-1].startswith(f"out={tmp_path}/{awkward}/bitflip_d5")
    assert not Path("made").exists()
    with pytest.raises(InputError, match="not a plain name"):
        run("submit", "--dry-run", ["cluster.account=m1\ntouch made"])


def test_only_unfinished_runs_are_submitted(run):
    run("evaluate", "-m d=3 shots=100 out=sweep")
    output = run("submit", "evaluate d=3,5 shots=100 out=sweep --dry-run")
    assert "1 of 2 runs are unfinished" in output and "d=5" in output and "d=3" not in output


@pytest.mark.parametrize(
    ("words", "gpus"),
    [
        ("d=5", [True, False]),
        ("evaluate", [False, False]),
        ("evaluate decoders=[bitflip_d3] device=cuda", [True, False]),
        ("cluster.gpus=0", [False, False]),
        ("cluster.gpus=0 trainer.devices=2", [False, False]),
        ("trainer.accelerator=cpu", [False, False]),
        ("d=5,9", [True, False, False]),  # At d=9 the default decoder is the exact sum.
    ],
)
def test_only_work_for_a_gpu_books_one(run, words, gpus):
    scripts = run("submit", words, "cluster=perlmutter --dry-run").split("#!/bin/bash")[1:]
    for script, gpu in zip(scripts, gpus, strict=True):
        assert ("#SBATCH --gpus" in script) == gpu and f"--constraint={'gpu' if gpu else 'cpu'}\n" in script


def test_a_users_own_constraint_for_cpus_is_kept(run):
    assert run("submit", "cluster.gpus=0 cluster.constraint=milan --dry-run").count("--constraint=milan") == 2
    assert run("submit", "cluster.constraint=a100 --dry-run").count("--constraint=a100") == 1


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("cluster.time=2:00", "is 2 minutes"),
        ("cluster.time=30 cluster.warning=1800", "Give 32 minutes or more"),
        ("cluster=perlmutter cluster.cpus=64", "gives each GPU 32 cores"),
        ("cluster.gpus=0 trainer.accelerator=cuda", "no GPU"),
    ],
)
def test_jobs_that_could_not_work_are_refused(run, words, message):
    with pytest.raises(InputError, match=message):
        run("submit", words, "--dry-run")


@pytest.mark.parametrize(
    ("words", "expected"),
    [
        ("cluster.cuda=12", "module load nccl\n"),
        ("cluster.nccl_module=nccl/2.30", "module load nccl/2.30\n"),
        ("cluster.container=shifter cluster.image=i cluster.cuda=12", "--module=gpu,nccl-plugin "),
        ("cluster.container=shifter cluster.image=i cluster.nccl_shifter_module=mine", "--module=gpu,mine "),
        ("cluster.container=podman-hpc cluster.image=i cluster.nccl_podman_option=mine", " --mine "),
    ],
)
def test_nccl_follows_the_cuda_version_or_the_users_keys(run, words, expected):
    assert expected in run("submit", "cluster=perlmutter trainer.devices=4 trainer.num_nodes=2 --dry-run", words)
