"""The processes of a distributed run."""

import os

from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)

from hhqec.base.errors import InputError
from hhqec.training.config import TrainerConfig


def environment(config: TrainerConfig) -> ClusterEnvironment:
    """Tell Lightning who starts the ranks: torchrun, srun, or Lightning itself.

    Only the job script requeues, and never Lightning.
    """
    ranks = config.ranks
    if ranks > 1 and TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    tasks = int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
    if ranks > 1 and tasks == ranks:
        return SLURMEnvironment(auto_requeue=False)
    if config.num_nodes > 1 or (ranks > 1 and tasks > 1):
        raise InputError(f"The run has {ranks} ranks but {tasks} Slurm tasks. Start it with hhqec submit, or torchrun.")
    return LightningEnvironment()


def is_first_rank(config: TrainerConfig) -> bool:
    """Return whether this process is the first rank.

    That is known before Lightning starts, so that only one takes the run's folder.
    """
    cluster = environment(config)
    if isinstance(cluster, LightningEnvironment):
        return config.devices == 1 or cluster.local_rank() == 0
    return cluster.global_rank() == 0
