import json
import re
from pathlib import Path

import numpy as np
import pytest
import stim

import hhqec

aer, qpy = pytest.importorskip("qiskit_aer"), pytest.importorskip("qiskit.qpy")
SHOTS = 4000


def with_idling(circuit):
    """The made-up chip's idle noise, worked out here from the exported circuit alone."""
    noisy, layer = circuit.copy_empty_like(), []
    used = next(step.qubits for step in circuit.data if step.name == "barrier")
    for step in [*circuit.data, None]:
        if step is not None and step.name != "barrier":
            layer.append(step)
            noisy.append(step)
            continue
        names = {each.name for each in layer}
        microseconds = 1.56 if "measure" in names else 1.592 if "reset" in names else 0.132 if "cz" in names else 0.032
        flip, dephasing = -np.expm1(-microseconds / 300) / 4, -np.expm1(-microseconds / 150) / 2
        error = aer.noise.pauli_error([("X", flip), ("Y", flip), ("Z", dephasing - flip), ("I", 1 - flip - dephasing)])
        for qubit in set(used) - {qubit for each in layer if each.name != "measure" for qubit in each.qubits}:
            noisy.append(error.to_instruction(), [qubit])
        layer = []
    return noisy


@pytest.mark.slow
@pytest.mark.parametrize("schedule", ["flags", "parallel", "dynamic"])
def test_from_a_calibration_through_aer_to_a_decoded_job(made_up_chip, run, schedule):
    from qiskit.primitives import BackendSamplerV2
    from qiskit_ibm_runtime import RuntimeEncoder

    made_up_chip(uneven=0)
    keys = f"calibration=toy.csv rounds=2 state=1 schedule={schedule}"
    run("circuit", keys, "out=memory.qpy")
    run("circuit", keys, "out=memory.stim")
    with Path("memory.qpy").open("rb") as file:
        (circuit,) = qpy.load(file)
    # Aer's depolarizing parameter is the infidelity times n / (n - 1), for n levels.
    noise = aer.noise.NoiseModel()
    noise.add_all_qubit_quantum_error(aer.noise.depolarizing_error(0.003 * 4 / 3, 2), "cz")
    noise.add_all_qubit_quantum_error(aer.noise.depolarizing_error(0.0003 * 2, 1), ["sx", "x"])
    noise.add_all_qubit_quantum_error(aer.noise.pauli_error([("X", 0.01), ("I", 0.99)]), "reset")
    noise.add_all_qubit_readout_error([[0.99, 0.01], [0.01, 0.99]])
    simulator = aer.AerSimulator(method="stabilizer", noise_model=noise)
    result = (
        BackendSamplerV2(backend=simulator, options={"seed_simulator": 1})
        .run([with_idling(circuit)], shots=SHOTS)
        .result()
    )
    Path("job.json").write_text(json.dumps(result, cls=RuntimeEncoder))

    run("train", keys, "shots=1000 trainer.validation_shots=500 baselines=[] out=decoder")
    output = run("predict", keys, "decoder=decoder measurements=job.json")
    assert "Warning" not in output and "Detection rate from the first shots to the last" in output
    theirs, flips = (
        stim.Circuit.from_file("memory.stim").compile_detector_sampler(seed=0).sample(50_000, separate_observables=True)
    )
    expected = (hhqec.load_decoder("decoder").decode_batch(theirs) != flips).mean()
    assert float(re.search(r"error rate ([\d.]+)", output)[1]) == pytest.approx(
        expected, abs=3.5 * (expected / SHOTS) ** 0.5
    )
    ours, _ = hhqec.read_measurements(result, "memory.stim")
    assert ours.mean() == pytest.approx(theirs.mean(), rel=0.04)
    assert np.abs(ours.mean(0) - theirs.mean(0)).max() < 0.02

    # The decoder's file knows its circuit, and a wrong state does not pass in silence.
    assert output.splitlines()[0] in run("predict", "decoder=decoder measurements=job.json")
    assert "check state=" in run("predict", keys.replace("state=1", ""), "decoder=decoder measurements=job.json")
    run("train", keys, "measurements=job.json trainer.steps=5 trainer.validations=1 out=fitted")
    assert {"drift.png", "fitted.dem"} <= {path.name for path in Path("fitted").iterdir()}
    assert "2,000" in run("evaluate", keys, "measurements=job.json decoders=[fitted,decoder,matching]")
