import pytest
import sinter

from hhqec.problems.names import name_metadata


@pytest.mark.parametrize("name", ["d=5,p=0.001,b=Z.stim", "p=1e-3,shift=-2,c=a.b,r=3.dem"])
def test_names_read_as_in_sinter(name):
    assert repr(name_metadata(name)) == repr(sinter.comma_separated_key_values(name) | {"file": name})


@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("d=5,p=0.001", {"d": 5, "p": 0.001}),
        ("q=[1,2],size=(3,[a,4]),d=3.stim", {"q": [1, 2], "file_size": [3, ["a", 4]], "d": 3}),
        ("q=0,1,2,d=3,old.stim", {"q": [0, 1, 2], "d": 3, "file_label": "old"}),
        ("noise=bitflip,seed=3,file=x.stim", {"file_noise": "bitflip", "file_seed": 3, "file_file": "x"}),
        ("weights=1,trained_p=2,p=nan.stim", {"file_weights": 1, "file_trained_p": 2, "p": "nan"}),
        ("memory, v2.stim", {}),
    ],
)
def test_lists_labels_and_our_own_keys(name, settings):
    assert name_metadata(name) == settings | {"file": name}
