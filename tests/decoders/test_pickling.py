"""People hand decoders to `multiprocessing`, before and after they have used them."""

import multiprocessing
import pickle
from pathlib import Path

import numpy as np
import pytest
import torch

import hhqec
from hhqec.loading.by_name import as_decoder, baseline_names

FIXTURES = Path(__file__).parents[1] / "fixtures"


def check(decoder):
    before = pickle.loads(pickle.dumps(decoder))
    shots = decoder.problem.sampler(boost=2).sample(40, 0).detectors
    expected = decoder.decode_batch(shots)
    if hasattr(decoder, "compile"):
        decoder.compile()
        decoder.probabilities(shots)
    for copied in (before, pickle.loads(pickle.dumps(decoder))):
        assert np.array_equal(copied.decode_batch(shots), expected) and copied.name == decoder.name


@pytest.mark.parametrize("name", [*baseline_names(), "exact:bits", "trellis:16"])
@pytest.mark.parametrize("readout", ["bits", "analog"])
def test_a_baseline_pickles(flag_problem, name, readout):
    if name == "tesseract":
        pytest.importorskip("tesseract_decoder")
    check(hhqec.load_decoder(name, hhqec.on_transmons(flag_problem, readout=readout)))


@pytest.mark.parametrize(
    "source", ["bitflip_d3", "circuit_d3", *sorted(FIXTURES.glob("v*/*.safetensors"))], ids=lambda s: str(s)[-28:]
)
def test_a_trained_decoder_pickles(source):
    check(decoder := hhqec.load_decoder(source, network=lambda: torch.nn.Linear(4, 1)))
    if off := decoder.without_network():
        check(off)


def test_a_table_and_a_decoder_of_sinters_pickle():
    import sinter

    problem = hhqec.make_problem("bitflip", d=3, p=0.01)
    check(hhqec.load_decoder("exact", problem))
    check(as_decoder(sinter.BUILT_IN_DECODERS["pymatching"], problem))


@pytest.mark.slow
def test_a_pool_of_processes_decodes(flag_problem):
    decoder, shots = hhqec.load_decoder("correlated", flag_problem), flag_problem.sampler().sample(100, 0)[0].numpy()
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        parts = pool.map(decoder.decode_batch, np.split(shots, 2))
    assert np.array_equal(np.vstack(parts), decoder.decode_batch(shots))
