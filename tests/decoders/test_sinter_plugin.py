import os
import re
import shlex
import subprocess
import sys
from pathlib import Path

import pytest
import sinter

import hhqec


@pytest.mark.slow
def test_sinter_collect_agrees_with_evaluate(run, trained, flag_problem):
    flag_problem.circuit.to_file("memory.stim")
    options = "--circuits memory.stim --decoders hhqec hhqec_flag_matching --processes 2 --max_shots 20000 --quiet"
    options += (
        " --max_errors 20000 --custom_decoders_module_function hhqec:sinter_decoders --save_resume_filepath sinter.csv"
    )
    environment = os.environ | {"HHQEC_DECODERS": str(trained["hybrid"])}
    subprocess.run([Path(sys.executable).with_name("sinter"), "collect", *options.split()], check=True, env=environment)
    run("evaluate", f"circuit=memory.stim decoders=[{trained['hybrid']},flag_matching] shots=20000 out=ours")
    theirs = sorted(sinter.read_stats_from_csv_files("sinter.csv"), key=lambda row: row.decoder)
    for a, b in zip(theirs, sinter.read_stats_from_csv_files("ours/stats.csv"), strict=True):
        assert a.errors / a.shots == pytest.approx(b.errors / b.shots, abs=6 * b.errors**0.5 / b.shots)


@pytest.mark.slow
def test_the_manuals_example_gives_a_file_that_report_can_use(run, tmp_path):
    manual = (Path(__file__).parents[2] / "docs/your-data.md").read_text()
    commands = manual.partition("## sinter")[2].split("```")[1].removeprefix("sh\n").replace("\\\n", "")
    for program, *words in map(shlex.split, commands.splitlines()):
        if program == "hhqec":
            output = run(words[0], words[1:])
        else:
            words = [str(path) for word in words for path in sorted(Path().glob(word)) or [word]]
            subprocess.run([Path(sys.executable).with_name(program), *words], check=True, capture_output=True)
    assert re.search(r"hhqec_flag_matching +crossing +3 and 5 +0\.00", output)


def test_another_structure_is_refused_by_name():
    with pytest.raises(hhqec.InputError, match=r"bitflip_d3: .* trained for noise=bitflip d=3"):
        hhqec.SinterDecoder("bitflip_d3").compile_decoder_for_dem(dem=hhqec.make_problem("phaseflip", d=5, p=0.01).dem)
