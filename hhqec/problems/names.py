"""The settings in a file's name, such as `d=5,p=0.001,b=Z.stim`. They label results, and decide nothing."""

import math
import re
from pathlib import Path
from typing import Any

# A setting whose key hhqec writes into results itself gets this prefix.
PREFIX = "file_"
_OF_RESULTS = "noise channel p_cycle observables file measured weights code_hash model method labels seed fine_tuned"
_OF_MODELS = (
    "kind size width depth activation head doubt effort second_effort margin shared new_faults target arguments "
    "callbacks dropout beliefs learns_from leak_chances compact graph_width graph_depth"
)
_OF_TRANSMONS = "readout leakage_gate leakage_measure leakage_lifetime leakage_convention leakage_rounds"
_OF_TRAINERS = (
    "steps batch_size lr optimizer schedule boost samples epochs test_share folds fold validation_shots validations "
    "patience checkpoint_seconds accelerator devices num_nodes precision teacher converge"
)
_OWN_KEYS = f"{_OF_RESULTS} {_OF_MODELS} {_OF_TRANSMONS} {_OF_TRAINERS}".split()
_OWN_PREFIXES = (PREFIX, "trained_", "training_", "tuning_")


def name_metadata(name: str) -> dict[str, Any]:
    """Return a file's name and the settings in it. Terms that are no settings become `file_label`.

    >>> name_metadata("new,d=5,noise=si1000,qubits=[0,2].stim")
    {'d': 5, 'file_noise': 'si1000', 'qubits': [0, 2], 'file_label': 'new', 'file': 'new,d=5,noise=si1000,qubits=[0,2].stim'}
    """  # noqa: E501
    settings: dict[str, str] = {}
    labels, key = [], ""
    for term in _terms(re.sub(r"\.[A-Za-z]\w*$", "", name)) if "=" in name else ():
        if re.match(r"[^=]+=", term):
            key, _, value = map(str.strip, term.partition("="))
            settings[key] = value
        elif key and _is_number(term) and all(map(_is_number, _terms(settings[key]))):
            settings[key] += f",{term}"
        else:
            labels.append(term)
    metadata = {_free_key(key): _value(value) for key, value in settings.items()}
    return metadata | ({f"{PREFIX}label": ",".join(labels)} if labels else {}) | {"file": name}


def name_identity(name: str) -> dict[str, Any]:
    """Return the settings in a file's name as they go into a run's identity.

    This reading must not change, or stored runs would be lost.
    """
    terms = [term.partition("=") for term in Path(name).stem.split(",")]
    named = all(key and value for key, _, value in terms)
    return ({key: _number(value) for key, _, value in terms} if named else {}) | {"file": name}


def _free_key(key: str) -> str:
    return PREFIX + key if key in _OWN_KEYS or key.startswith(_OWN_PREFIXES) else key


def _terms(text: str) -> list[str]:
    """Split at the commas outside brackets."""
    terms, depth = [""], 0
    for letter in text:
        depth = max(0, depth + (letter in "([{") - (letter in ")]}"))
        if letter == "," and not depth:
            terms.append("")
        else:
            terms[-1] += letter
    return [term.strip() for term in terms if term.strip()]


def _value(text: str) -> Any:
    if text[:1] + text[-1:] in ("[]", "()"):
        return [_value(term) for term in _terms(text[1:-1])]
    if len(terms := _terms(text)) > 1:
        return [_value(term) for term in terms]
    return int(text) if re.fullmatch(r"[+-]\d+", text) else _number(text)


def _is_number(text: str) -> bool:
    return not isinstance(_number(text), str)


def _number(text: str) -> int | float | str:
    try:
        return int(text) if text.isdecimal() else float(text) if math.isfinite(float(text)) else text
    except ValueError:
        return text
