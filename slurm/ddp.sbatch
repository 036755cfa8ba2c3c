#!/bin/bash
# Runs that each span several GPUs and nodes, with Lightning DDP. `hhqec submit` fills in this template.
# GPUs are requested by the node, because binding them to tasks would hide a rank's peers from NCCL.
#SBATCH --job-name=@{name}
#SBATCH --array=@{array}
#SBATCH --time=@{time}
#SBATCH --nodes=@{nodes}
#SBATCH --ntasks-per-node=@{devices}
#SBATCH --cpus-per-task=@{cpus}
#SBATCH --output=logs/%A_%a.log
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@@@{warning}
#SBATCH --requeue
@{directives}

@{task}
