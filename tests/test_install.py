"""hhqec installed outside the checkout. The dependencies are borrowed from this environment, so nothing is fetched."""

import os
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


@pytest.mark.parametrize("source", ["wheel", "git", "dockerfile"])
def test_the_main_job_runs_without_the_checkout_or_a_home(tmp_path, source):
    site, context = tmp_path / "site", tmp_path / "context"
    context.mkdir()
    if source == "wheel":
        subprocess.run([*PIP, "wheel", *OFFLINE, "--wheel-dir", context, ROOT], check=True)
        arguments = ["install", next(context.glob("*.whl"))]
    elif source == "git":
        arguments = ["install", f"git+{ROOT.as_uri()}"]
    else:
        steps = [
            shlex.split(line, comments=True)
            for line in (ROOT / "Dockerfile").read_text().splitlines()
            if "\\" not in line
        ]
        for _, *files, target in (step for step in steps if step[:1] == ["COPY"]):
            subprocess.run(["cp", "-r", *(ROOT / file for file in files), context / target], check=True)
        (arguments,) = [step[2:] for step in steps if step[:2] == ["RUN", "pip"]]
    subprocess.run([*PIP, *arguments, *OFFLINE, "--target", site], check=True, cwd=context)
    environment = os.environ | {"PYTHONPATH": str(site), "HOME": "/dev/null"}

    def output(*words):
        done = subprocess.run(
            [sys.executable, *words], cwd=tmp_path, env=environment, capture_output=True, text=True, check=False
        )
        assert done.returncode == 0, done.stderr
        return done.stdout

    assert output("-c", "import hhqec; print(hhqec.__file__)").startswith(str(site))
    assert "Files in runs/train" in output(
        "-m", "hhqec.train", "noise=bitflip", "d=5", "init=bitflip_d5", "trainer.steps=20"
    )
    assert "#SBATCH --array" in output(site / "bin" / "hhqec", "submit", "cluster=perlmutter", "--dry-run")
