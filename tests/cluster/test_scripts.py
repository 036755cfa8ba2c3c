import os
import subprocess
from pathlib import Path

import pytest

from hhqec import InputError


def array_script(output):
    return "#!/bin/bash" + output.split("#!/bin/bash")[1]


def test_perlmutter_layouts(run):
    single = run("submit", "cluster=perlmutter cluster.account=m1 cluster.throttle=3 d=3,5 p=0.01,0.02 --dry-run")
    for option in ("array=0-3%3", "account=m1", "qos=shared", "constraint=gpu", "gpus-per-task=1", "signal=USR1@120"):
        assert f"#SBATCH --{option}\n" in array_script(single)
    container = "cluster.container=shifter cluster.image=me/hhqec:1"
    several = array_script(
        run("submit", "cluster=perlmutter trainer.devices=4 trainer.num_nodes=2 --dry-run", container)
    )
    for option in ("nodes=2", "ntasks-per-node=4", "gpus-per-node=4", "qos=regular"):
        assert f"#SBATCH --{option}\n" in several
    assert "--gpus-per-task" not in several and "shifter --image=me/hhqec:1 python -m hhqec.train" in several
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
