import tracemalloc

import numpy as np
import pytest
import stim

from hhqec import InputError
from hhqec.shots.formats import FORMATS
from hhqec.shots.reading import ShotFile
from hhqec.shots.writing import block_writer


def write(path, format, bits, observables=0):
    if format == "npy":
        with path.open("wb") as file:
            np.save(file, bits)
    else:
        widths = {"num_detectors": bits.shape[1] - observables, "num_observables": observables}
        stim.write_shot_data_file(data=bits, path=path, format=format, **widths)


def read(path, format, **fields):
    blocks = list(ShotFile(str(path), format, fields).blocks(50))
    assert all(len(block) == 50 for block in blocks[:-1])
    return np.concatenate([np.zeros((0, sum(fields.values())), np.uint8), *blocks])


@pytest.mark.parametrize("format", FORMATS)
def test_random_shots_come_back_as_stim_wrote_them(tmp_path, monkeypatch, format):
    monkeypatch.setattr("hhqec.shots.reading._READ_BYTES", 1000)
    generator = np.random.default_rng(0)
    for width in (2, 7, 8, 9, 64, 254, 255, 256, 510, 700):
        for p in (0, 0.003, 0.4, 1):
            bits = generator.random((128, width)) < p
            write(tmp_path / "shots", format, bits, observables=1)
            assert np.array_equal(read(tmp_path / "shots", format, D=width - 1, L=1), bits)


@pytest.mark.parametrize("format", FORMATS)
def test_stim_reads_what_we_write(tmp_path, format):
    bits, path = np.random.default_rng(1).integers(0, 2, (192, 11), np.uint8), tmp_path / "out"
    with block_writer(str(path), format, (11,), np.uint8) as append:
        append(bits[:128])
        append(bits[128:])
    found = np.load(path) if format == "npy" else stim.read_shot_data_file(path=path, format=format, num_observables=11)
    assert np.array_equal(found, bits)


@pytest.mark.parametrize("format", FORMATS)
def test_damage_gives_bits_or_an_error_that_names_the_file(tmp_path, format):
    generator, path, refused = np.random.default_rng(2), tmp_path / "shots", 0
    write(path, format, generator.random((64, 13)) < 0.2)
    intact = path.read_bytes()
    for trial in range(200):
        place = generator.integers(len(intact))
        path.write_bytes(intact[:place] + (generator.bytes(3) + intact[place + 2 :] if trial % 2 else b""))
        try:
            assert read(path, format, D=13).max(initial=0) <= 1
        except InputError as error:
            assert str(error).startswith(f"{path}: expected") and "found" in str(error)
            refused += 1
    assert refused > 60


@pytest.mark.parametrize("format", FORMATS)
def test_a_wrong_width_is_refused(tmp_path, format):
    write(tmp_path / "shots", format, np.ones((64, 13), bool))
    with pytest.raises(InputError, match=r"shots: expected .* found"):
        read(tmp_path / "shots", format, D=12)


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
@pytest.mark.parametrize("format", ["01", "dets", "hits"])
def test_text_as_people_save_it(tmp_path, format, encoding):
    bits, path = np.random.default_rng(3).random((70, 5)) < 0.3, tmp_path / "shots"
    bits[-1] = True
    write(path, format, bits)
    ending = "\r\n" if format == "hits" else " \r\n\r\n"
    path.write_bytes(path.read_text().removesuffix("\n").replace("\n", ending).encode(encoding))
    assert np.array_equal(read(path, format, D=5), bits)


def test_arrays_of_other_types_and_orders(tmp_path):
    bits, path = np.random.default_rng(4).integers(0, 2, (70, 5)), tmp_path / "shots.npy"
    for array in (bits, np.asfortranarray(bits), bits.astype(">f4")):
        np.save(path, array)
        assert np.array_equal(read(path, "npy", D=5), bits)
    for array in (bits * 2, bits * np.nan, bits.astype(object)):
        np.save(path, array)
        with pytest.raises(InputError, match="found"):
            read(path, "npy", D=5)


@pytest.mark.parametrize("format", ["01", "b8", "npy"])
def test_memory_does_not_grow_with_the_file(tmp_path, monkeypatch, format):
    monkeypatch.setattr("hhqec.shots.reading._READ_BYTES", 1 << 14)
    peaks = []
    for shots in (10_000, 100_000):
        write(tmp_path / "shots", format, np.ones((shots, 40), bool))
        tracemalloc.start()
        assert sum(map(len, ShotFile(str(tmp_path / "shots"), format, {"D": 40}).blocks(1024))) == shots
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[1] < 1.3 * peaks[0]
