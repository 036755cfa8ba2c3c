import base64
import io
import json
import re
import zipfile
import zlib
from collections import Counter
from pathlib import Path

import numpy as np
import pytest
import stim

import hhqec
from hhqec import InputError
from hhqec.shots.job import read_job

BITS = np.random.default_rng(0).integers(2, size=(50, 13), dtype=np.uint8)
REGISTERS = {"late": BITS[:, 10:], "early": BITS[:, :10]}
ORDER = ["early", "late"]


def text(bits):
    return "".join(map(str, bits[::-1]))


def primitive_result(*pubs):
    containers = pytest.importorskip("qiskit.primitives")
    bins = [
        {k: containers.BitArray.from_bool_array(v.astype(bool), order="little") for k, v in pub.items()} for pub in pubs
    ]
    return containers.PrimitiveResult([containers.SamplerPubResult(containers.DataBin(**each)) for each in bins])


def encoded(result):
    return json.dumps(result, cls=pytest.importorskip("qiskit_ibm_runtime").RuntimeEncoder)


def executor_result(arrays, model="TensorModel"):
    tensor = getattr(pytest.importorskip("ibm_quantum_schemas.common.tensor"), model)
    results = {name: tensor.from_numpy(array.astype(bool)).model_dump() for name, array in arrays.items()}
    return {"schema_version": "v2.0", "data": [{"results": results}]}


def twirled():
    flips = {name: np.random.default_rng(1).integers(2, size=(5, 1, bits.shape[1])) for name, bits in REGISTERS.items()}
    arrays = {name: bits.reshape(5, 10, -1) ^ flips[name] for name, bits in REGISTERS.items()}
    return executor_result(arrays | {f"measurement_flips.{name}": each for name, each in flips.items()})


def backend_result():
    memory = [hex(int(text(np.roll(shot, 3)), 2)) for shot in BITS]
    return {"results": [{"data": {"memory": memory}, "header": {"creg_sizes": [["late", 3], ["early", 10]]}}]}


def rest_result():
    samples = {name: [hex(int(text(shot), 2)) for shot in bits] for name, bits in REGISTERS.items()}
    return {"results": [{"data": {k: {"samples": v, "num_bits": REGISTERS[k].shape[1]} for k, v in samples.items()}}]}


FORMS = {
    "sampler": lambda: json.loads(encoded(primitive_result(REGISTERS))),
    "sampler as a string": lambda: encoded(primitive_result(REGISTERS)),
    "executor": lambda: executor_result(REGISTERS),
    "compressed executor": lambda: executor_result(REGISTERS, "CompressedTensorModel"),
    "twirled": twirled,
    "backend": backend_result,
    "rest": rest_result,
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_bits_in_order(form, tmp_path):
    (path := tmp_path / "job.json").write_text(json.dumps(FORMS[form]()), encoding="utf-16")
    with zipfile.ZipFile(tmp_path / "job.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("job-abc-info.json", "{}")
        archive.writestr("__MACOSX/._job-abc-result.json", "\0")
        archive.write(path, "job-abc-result.json")
    for source in (path, tmp_path / "job.zip"):
        assert np.array_equal(read_job(source, 13, registers=ORDER).bits, BITS)
        with pytest.raises(InputError, match=r"late \(3 bits\), early \(10 bits\).*Add registers="):
            read_job(source, 13)


def test_objects_memory_and_parts_of_registers():
    result = primitive_result(REGISTERS)
    for source in (result, result[0], [{name: bits.astype(bool) for name, bits in REGISTERS.items()}]):
        assert np.array_equal(read_job(source, 13, registers=ORDER).bits, BITS)
    whole = primitive_result({"m": BITS})[0].data.m
    for source in (whole, whole.get_bitstrings(), {"memory": [hex(int(each, 2)) for each in whole.get_bitstrings()]}):
        assert np.array_equal(read_job(source, 13).bits, BITS)
    spaced = [f"{text(shot[10:])} {text(shot[:10])}" for shot in BITS]
    assert np.array_equal(read_job(spaced, 13, registers=["0", "1"]).bits, BITS)
    assert np.array_equal(read_job(result, 5, registers=["early:8:10", "late"]).bits, BITS[:, 8:])
    for names, message in ((["early"], "Expected 13"), (["early", "early"], "twice"), (["x"], "no register x")):
        with pytest.raises(InputError, match=message):
            read_job(result, 13, registers=names)


def test_the_shared_bit_order_files(shared):
    expected = [1, 1, 0, 0, 0, 0, 0, 0, 0, 1]
    assert read_job(shared / "ibm/results/bit_order_executor.json", 10).bits.tolist() == [expected] * 2
    sampler = read_job(shared / "ibm/results/bit_order_sampler.json", 13, registers=["a", "b"])
    assert sampler.bits.tolist() == [[*expected, 1, 0, 0]] * 2


def test_several_circuits_need_a_choice():
    result = primitive_result({"m": BITS[:20]}, {"m": BITS[20:]})
    for wrong in (None, 2, -1, [0, 0], "first"):
        with pytest.raises(InputError, match=r"2 circuits .*1 has 30 shots.*pub="):
            read_job(result, 13, pub=wrong)
    assert np.array_equal(read_job(result, 13, pub=1).bits, BITS[20:])
    assert np.array_equal(read_job(result, 13, pub="all").bits, BITS)


def test_any_split_of_counts_is_fair():
    """Written out in order, the halves would share no outcome, and the even and odd shots would be twins."""
    counts = {f"{k:08b}": 2 for k in range(256)}
    for source in (counts, dict(reversed(counts.items())), [key for key in counts for _ in range(2)]):
        job = read_job(source, 8)
        assert Counter(map(text, job.bits)) == counts and not job.in_time_order
        assert np.array_equal(job.bits, read_job(counts, 8).bits)
        for first, second in ((job.bits[::2], job.bits[1::2]), (job.bits[:256], job.bits[256:])):
            assert 100 < len(set(map(text, first)) & set(map(text, second))) < 156


def with_array(data):
    array = {"__type__": "ndarray", "__value__": base64.b64encode(zlib.compress(data)).decode()}
    return {"pub_results": [{"data": {"fields": {"m": {"array": array, "num_bits": 13}}}}]}


def npy_header(shape, descr="|u1"):
    file = io.BytesIO()
    np.lib.format.write_array_header_1_0(file, {"descr": descr, "fortran_order": False, "shape": shape})
    return file.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (with_array(npy_header((10**10, 2))), "the limit is"),
        ({"0" * 13: 10**12}, "the limit is"),
        ({"schema_version": "", "data": [{"results": {"m": {"data": "", "shape": [10**10, 13]}}}]}, "the limit is"),
        (with_array(npy_header((1, 2)) + bytes(1 << 22)), "not of the size"),
        (with_array(npy_header((1, 2), "|O") + b"\x80\x04."), "neither packed bits"),
        (with_array(npy_header((1, 2)) + b"\xff\xff"), "more than its 13 bits"),
        ({"0" * 13: 0.5}, "may hold probabilities"),
        ({"0x2000": 1}, "not 13 bits"),
        ({"2": 1}, "not 1 bits"),
        ([], "no circuit"),
        (7, "no result of a Sampler"),
    ],
)
def test_bombs_and_damage_are_refused(content, message):
    with pytest.raises(InputError, match=message):
        read_job(content, 13)


def test_a_zip_is_refused_by_its_declared_size(tmp_path, monkeypatch):
    monkeypatch.setattr("hhqec.shots.job_formats.MOST_UNPACKED", 1000)
    with zipfile.ZipFile(tmp_path / "job.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("job-a-result.json", " " * 2000)
    with pytest.raises(InputError, match="unpacks to 2,000 bytes"):
        read_job(tmp_path / "job.zip", 13)


def test_a_wrong_order_and_a_drift_are_pointed_out(run):
    circuits = [hhqec.make_problem("circuit", d=3, p=p, rounds=2).circuit for p in (0.002, 0.001)]
    circuits[1].to_file("c.stim")
    bits = np.vstack([circuit.compile_sampler(seed=0).sample(3000) for circuit in circuits])
    Path("job.json").write_text(encoded(primitive_result({"data": bits[:, -9:], "checks": bits[:, :-9]})))
    words = "decoder=matching circuit=c.stim measurements=job.json"
    right, wrong = (run("predict", words, f"registers=[{order}]") for order in ("checks,data", "data,checks"))
    assert "far more often" in wrong and "far more often" not in right and "It drifts" in right
    shown = list(map(float, re.search(r"to the last: (.*)", right)[1].split()))
    detectors = (
        stim.Circuit.from_file("c.stim").compile_m2d_converter().convert(measurements=bits, append_observables=False)
    )
    assert shown == pytest.approx(detectors.reshape(10, -1).mean(1), abs=0.003)
