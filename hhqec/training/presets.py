"""The names that `model=` and `trainer=` take on the command line, for Python."""

from pathlib import Path
from typing import Any

import yaml

from hhqec.base.errors import check_choice, check_type
from hhqec.base.files import bundled, read_text
from hhqec.base.imports import is_import_path
from hhqec.base.typed import changes
from hhqec.models.catalogue import described
from hhqec.models.choice import AUTOMATIC_KINDS
from hhqec.models.config import ModelConfig
from hhqec.training.config import TrainerConfig

RETIRED = Path(__file__).parents[1] / "legacy" / "conf"


def named_config(
    model: ModelConfig | str | None = None, trainer: TrainerConfig | str | None = None
) -> tuple[ModelConfig, TrainerConfig]:
    """Return the settings that a model's and a trainer's names stand for.

    A model's name may bring settings of the trainer, which `trainer` overrides. It may also be a `module.Class`.
    """
    check_type("model", model, (ModelConfig, str, type(None)), "a ModelConfig or a name; a module goes in network=")
    check_type("trainer", trainer, (TrainerConfig, str, type(None)), "an hhqec.TrainerConfig or a name")
    trainer_keys: dict[str, Any] = {}
    if isinstance(model, str):
        keys: dict[str, Any] = {"_target_": model} if is_import_path(model) else _preset("model", model)
        model, trainer_keys = ModelConfig.from_keys(keys.get("model", keys)), keys.get("trainer", {})
    trainer_keys |= _preset("trainer", trainer) if isinstance(trainer, str) else changes(trainer or TrainerConfig())
    return model or ModelConfig(), TrainerConfig.from_keys(trainer_keys)


def model_help(name: str) -> str:
    """Return a list of the keys of the model that `model=NAME` gives, or of all those that `auto` chooses among."""
    kind = named_config(name)[0].kind
    chosen = AUTOMATIC_KINDS if kind == "auto" else [kind]
    return "\n\n".join(f"The keys of model={each}, with their defaults\n{described(each)}" for each in chosen)


def _preset(group: str, name: str) -> dict[str, Any]:
    files = {
        path.stem: path for folder in (bundled("conf"), RETIRED) for path in sorted(folder.glob(f"{group}/*.yaml"))
    }
    check_choice(group, name, files)
    return yaml.safe_load(read_text(files[name]))
