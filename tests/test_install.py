"""hhqec installed outside the checkout. The dependencies are borrowed from this environment, so nothing is fetched."""

import os
import shlex
import shutil
import subprocess
import sys
from pathlib import Path

import pytest
import sinter

pytestmark = pytest.mark.install
ROOT = Path(__file__).parents[1]
PIP = [sys.executable, "-m", "pip", "--quiet"]
OFFLINE = ["--no-deps", "--no-index", "--no-build-isolation"]


def own_network_runs_in_sinter(folder, site, output, environment):
    shutil.copytree(ROOT / "examples", folder, dirs_exist_ok=True)
    hhqec, circuit = site / "bin" / "hhqec", "d=3,p=0.002.stim"
    output(hhqec, "circuit", "d=3", "p=0.002", f"out={circuit}")
    output(hhqec, "train", "--config-dir", "conf", "experiment=residual_conv", "trainer.steps=150", "out=mine")
    environment.update(HHQEC_DECODERS="mine", HHQEC_NETWORKS="residual_conv.ResidualConv")
    options = "--decoders hhqec --processes 2 --max_shots 20000 --max_errors 20000 --metadata_func auto --quiet"
    options += " --custom_decoders_module_function hhqec:sinter_decoders --save_resume_filepath sinter.csv"
    output(Path(sys.executable).with_name("sinter"), "collect", "--circuits", circuit, *options.split())
    (theirs,), (ours, *_) = (
        sinter.read_stats_from_csv_files(folder / name) for name in ("sinter.csv", "mine/stats.csv")
    )
    assert theirs.errors / theirs.shots == pytest.approx(ours.errors / ours.shots, rel=0.2)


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
    if source == "wheel":
        assert (site / "hhqec/py.typed").exists()
        own_network_runs_in_sinter(tmp_path, site, output, environment)
    assert "#SBATCH --array" in output(site / "bin" / "hhqec", "submit", "cluster=perlmutter", "--dry-run")
