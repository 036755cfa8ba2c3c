"""Neural decoders for the heavy-hexagon code.

The names in `__all__` are the public API. They load on first use, so that importing hhqec does not load torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING

_HOMES = {
    "Decoder": "hhqec.decoders.protocol",
    "DecoderModule": "hhqec.training.module",
    "ExactSum": "hhqec.sums.exact",
    "HeavyHexCode": "hhqec.codes.heavy_hex",
    "InputError": "hhqec.base.errors",
    "Leakage": "hhqec.transmons.leakage",
    "ModelConfig": "hhqec.models.config",
    "Problem": "hhqec.problems.problem",
    "ShotDataModule": "hhqec.training.data",
    "SinterDecoder": "hhqec.loading.sinter_plugin",
    "TrainerConfig": "hhqec.training.config",
    "chip_problem": "hhqec.chips.problem",
    "compare": "hhqec.stats.comparison",
    "compare_jobs": "hhqec.runs.series",
    "fit": "hhqec.runs.fit",
    "fit_jobs": "hhqec.runs.series_training",
    "load_decoder": "hhqec.loading.by_name",
    "make_problem": "hhqec.problems.builtin",
    "on_transmons": "hhqec.transmons.problem",
    "read_jobs": "hhqec.runs.jobs",
    "read_measurements": "hhqec.shots.measured",
    "sinter_decoders": "hhqec.loading.sinter_plugin",
}

if TYPE_CHECKING:
    from hhqec.base.errors import InputError as InputError
    from hhqec.chips.problem import chip_problem as chip_problem
    from hhqec.codes.heavy_hex import HeavyHexCode as HeavyHexCode
    from hhqec.decoders.protocol import Decoder as Decoder
    from hhqec.loading.by_name import load_decoder as load_decoder
    from hhqec.loading.sinter_plugin import SinterDecoder as SinterDecoder
    from hhqec.loading.sinter_plugin import sinter_decoders as sinter_decoders
    from hhqec.models.config import ModelConfig as ModelConfig
    from hhqec.problems.builtin import make_problem as make_problem
    from hhqec.problems.problem import Problem as Problem
    from hhqec.runs.fit import fit as fit
    from hhqec.runs.jobs import read_jobs as read_jobs
    from hhqec.runs.series import compare_jobs as compare_jobs
    from hhqec.runs.series_training import fit_jobs as fit_jobs
    from hhqec.shots.measured import read_measurements as read_measurements
    from hhqec.stats.comparison import compare as compare
    from hhqec.sums.exact import ExactSum as ExactSum
    from hhqec.training.config import TrainerConfig as TrainerConfig
    from hhqec.training.data import ShotDataModule as ShotDataModule
    from hhqec.training.module import DecoderModule as DecoderModule
    from hhqec.transmons.leakage import Leakage as Leakage
    from hhqec.transmons.problem import on_transmons as on_transmons
else:
    __all__ = list(_HOMES)

    def __getattr__(name: str) -> object:
        if name not in _HOMES:
            raise AttributeError(f"module 'hhqec' has no attribute {name!r}")
        return getattr(import_module(_HOMES[name]), name)

    def __dir__() -> list[str]:
        return __all__
