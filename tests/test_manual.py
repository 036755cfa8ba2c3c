"""The quick examples of the manual, as written. Blocks marked `py` or `console` need a device or outside data."""

import csv
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest

import hhqec

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def blocks(page, stop="no such text"):
    text = (ROOT / "docs" / page).read_text().partition(stop)[0]
    return re.findall(r"^```(sh|python|yaml)\n(.*?)^```", text, re.DOTALL | re.MULTILINE)


def follow(run, kind, code, more=""):
    if kind == "python":
        exec(code, {})
    elif kind == "yaml":
        path = Path(code.splitlines()[0].removeprefix("# "))
        path.parent.mkdir(parents=True)
        path.write_text(code.partition("\n")[2])
    else:
        for program, *words in map(shlex.split, code.replace("\\\n", "").splitlines()):
            if program == "hhqec":
                yield run(words[0], words[1:], more * (words[0] == "train"))
            else:
                subprocess.run([Path(sys.executable).with_name(program), *words], check=True)


@pytest.mark.parametrize(
    ("page", "stop", "expected"),
    [
        pytest.param(
            "tutorial.md",
            "no such text",
            r"exact +crossing +3 and 5 +0\.00[89].*Logical error rate 0\.0[23]",
            marks=pytest.mark.slow,
        ),
        pytest.param("sweeps.md", "## Launchers", "2 finished", marks=pytest.mark.slow),
        ("your-data.md", "## Measured", r"Logical error rate 0\.02"),
        pytest.param("leaks.md", "no such text", r"leak_matching.*Wrote leaks.npy", marks=pytest.mark.slow),
        ("problems.md", "no such text", "Wrote lattice.png"),
    ],
)
def test_the_commands_work(run, page, stop, expected):
    output = "".join(line for block in blocks(page, stop) for line in follow(run, *block))
    assert re.search(expected, output, re.DOTALL)


def test_the_reference_runs_and_names_the_whole_api(run):
    for block in blocks("api.md"):
        list(follow(run, *block))
    assert hhqec.load_decoder("mine.safetensors").num_detectors == 4
    assert all(re.search(rf"`(hhqec\.)?{name}\b", (ROOT / "docs/api.md").read_text()) for name in hhqec.__all__)


@pytest.mark.slow
def test_the_page_on_chips(run):
    pytest.importorskip("qiskit")
    output = "".join(line for block in blocks("ibm.md") for line in follow(run, *block, "trainer.steps=3 baselines=[]"))
    assert "Logical error rate 0.0" in output and "fitted.dem" in output and "Warning" not in output


@pytest.mark.slow
def test_the_pages_on_a_series_and_on_budgets(run):
    pytest.importorskip("qiskit")
    pages = blocks("series.md") + blocks("budget.md")
    pages = [(kind, code.replace("10000", "2000").replace("[2,4,8]", "[2,4]")) for kind, code in pages]
    output = "".join(line for block in pages for line in follow(run, *block, "trainer.steps=2 baselines=[matching]"))
    with Path("report/per_round.csv").open() as file:
        fits = {
            row["basis"]: float(row["error_per_round"]) for row in csv.DictReader(file) if row["decoder"] == "neural"
        }
    assert fits == pytest.approx({"X": 0.024, "Z": 0.027}, abs=0.012) and Path("report/per_round.png").exists()
    assert "Wrote budget.csv" in output and "Warning" not in output


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / name if name else page
        assert target.exists(), name
        if anchor:
            titles = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", title).lower().replace(" ", "-") for title in titles]


@pytest.mark.filterwarnings("ignore:Duration is rounded")
def test_the_snippet_for_a_job_writes_the_runtimes_own_result(run, made_up_chip, capsys):
    pytest.importorskip("qiskit_ibm_runtime")
    from qiskit.providers.fake_provider import GenericBackendV2

    made_up_chip("chip.csv")
    keys = "calibration=chip.csv d=3 rounds=3 resets=false"
    run("circuit", keys, "out=memory.qpy")
    (snippet,) = re.findall(r"^```py\n(.*?)^```", (ROOT / "docs/ibm.md").read_text(), re.DOTALL | re.MULTILINE)
    links = [list(pair) for pair in hhqec.chip_problem("chip.csv").chip.couplers]
    timed = GenericBackendV2(56, ["cz", "id", "rz", "sx", "x"], coupling_map=links, dt=4e-9, seed=0)
    backend = pytest.importorskip("qiskit_aer").AerSimulator(method="stabilizer", target=timed.target)
    exec(snippet.replace("100_000", "20"), {"backend": backend})
    assert capsys.readouterr().out.startswith("Job ")
    assert "of 20 shots" in run("predict", keys, "decoder=exact measurements=job.json")


@pytest.mark.slow
def test_the_page_on_leakage_and_iq_points(run):
    pytest.importorskip("qiskit")
    quick = "trainer.steps=3 trainer.validations=1 trainer.validation_shots=100 baselines=[] shots=500"
    pages = [
        (kind, code.replace("200000", "1500").replace("rounds=6", "rounds=2")) for kind, code in blocks("leakage.md")
    ]
    output = "".join(line for block in pages for line in follow(run, *block, quick))
    assert "clouds.png, discards.png" in output and "steered here" in output and "Logical error rate 0." in output
