"""The headers of earlier decoder files, as today's."""

from typing import Any

from hhqec.problems.names import name_metadata
from hhqec.problems.pauli_channels import PAULIS

# Versions 1 and 2 stored every model's keys in each file.
_KEYS = {
    "ffnn": "size width depth activation head",
    "recurrent": "width depth activation",
    "hybrid": "width depth effort doubt",
    "hybrid_v1": "width depth activation doubt",
    "likelihood": "effort shared new_faults observables",
    "custom": "target arguments",
}


def migrated(header: dict[str, Any], weights: dict[str, Any]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Return the header and the weights of a file of version 1 or 2, as version 3 would have written them."""
    # Such a file may have the names that torch.compile gives.
    plain = {name.replace("_orig_mod.", ""): tensor for name, tensor in weights.items()}
    return _from_version_2(_from_version_1(header) if header["format_version"] == 1 else header), plain


def _from_version_2(header: dict[str, Any]) -> dict[str, Any]:
    kind, calibration = header["model"]["kind"], header["calibration"]
    model = {key: value for key, value in header["model"].items() if key in _KEYS[kind].split()}
    if calibration and kind in ("ffnn", "hybrid", "likelihood") and model.get("head") != "bits":
        # Their confidence was a product over the observables. The joint one is on the scale of their own odds.
        calibration = calibration | {"shot_slopes": calibration["observable_slopes"]}
    return header | {
        "model": {"kind": "likelihood_v2" if kind == "likelihood" else kind, **model},
        "provenance": header["provenance"] | {"fitted": kind == "likelihood"},
        "calibration": calibration,
        "answers": None,
    }


def _from_version_1(header: dict[str, Any]) -> dict[str, Any]:
    """Version 1 let the settings in a file's name overwrite our own, so the name is read again."""
    metadata = header["problem"]["metadata"]
    if name := metadata.get("file"):
        is_dem = metadata["noise"] == "user_dem" or (metadata["noise"] != "user_circuit" and name.endswith(".dem"))
        metadata = {"noise": "user_dem" if is_dem else "user_circuit", **name_metadata(name)}
    problem = {"metadata": metadata, "on_code": metadata["noise"] in PAULIS, "circuit": None}
    model = header["model"] | ({"kind": "hybrid_v1"} if header["model"]["kind"] == "hybrid" else {})
    return header | {"model": model, "problem": header["problem"] | problem, "calibration": None}
