"""From a decoder file to its decoder."""

from collections.abc import Sequence
from pathlib import Path

from hhqec.base.errors import InputError
from hhqec.decoders.file import DecoderFile, reported_as_damage
from hhqec.decoders.trained import TrainedDecoder
from hhqec.loading.permission import permitted
from hhqec.models import custom
from hhqec.models.catalogue import rebuild
from hhqec.models.config import CUSTOM
from hhqec.models.custom import NetworkSource
from hhqec.models.network import Network

Networks = NetworkSource | Sequence[str] | None


def read_decoder(path: Path, named: Networks = None) -> TrainedDecoder:
    """Read a decoder file. If it holds a user's own network, `named` says which classes it may be loaded into."""
    file = DecoderFile.read(path)
    if file.model.get("kind") != CUSTOM:
        with reported_as_damage(path):
            model = rebuild(file.problem, file.model)
            decoder = model.decoder() if isinstance(model, Network) else model
            decoder.load(file)
        return decoder
    keys = custom.Keys(**{key: value for key, value in file.model.items() if key != "kind"})
    try:
        decoder = custom.build(file.problem, keys, permitted(str(keys.target), named)).decoder()
        decoder.load(file)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except RuntimeError as error:
        detail = " ".join(str(error).split()[5:30])
        raise InputError(
            f"{path}: the weights do not fit this network ({detail}). Give the {keys.target} that it was "
            "trained with; for one that was made in Python, pass an instance as network=."
        ) from None
    return decoder
