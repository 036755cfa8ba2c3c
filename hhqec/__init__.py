"""Neural decoders for the heavy-hexagon code.

The names in `__all__` are the public API. They load on first use, so that importing hhqec does not load torch.
"""

from importlib import import_module

_HOMES = {
    "Decoder": "hhqec.decoders.protocol",
    "HeavyHexCode": "hhqec.codes.heavy_hex",
    "InputError": "hhqec.errors",
    "ModelConfig": "hhqec.config",
    "Problem": "hhqec.problems.problem",
    "SinterDecoder": "hhqec.decoders.sinter_plugin",
    "TrainerConfig": "hhqec.config",
    "fit": "hhqec.training.api",
    "load_decoder": "hhqec.decoders.loading",
    "make_problem": "hhqec.problems.builtin",
    "sinter_decoders": "hhqec.decoders.sinter_plugin",
}
__all__ = list(_HOMES)


def __getattr__(name: str) -> object:
    if name not in _HOMES:
        raise AttributeError(f"module 'hhqec' has no attribute {name!r}")
    return getattr(import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return __all__
