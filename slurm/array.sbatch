#!/bin/bash
# An array of jobs with one process, and one GPU, each. `hhqec submit` fills in this template.
#SBATCH --job-name=@{name}
#SBATCH --array=@{array}
#SBATCH --time=@{time}
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=@{cpus}
#SBATCH --output=logs/%A_%a.log
#SBATCH --open-mode=append
#SBATCH --signal=USR1@@@{warning}
#SBATCH --requeue
@{directives}

@{task}
