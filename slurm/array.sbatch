#!/bin/bash
# An array of jobs that each have one GPU, or none. `hhqec submit` fills in this template.
#SBATCH --job-name=@{name}
#SBATCH --array=@{array}
#SBATCH --time=@{time}
#SBATCH --ntasks=1
#SBATCH --cpus-per-task=@{cpus}
#SBATCH --output=logs/%A_%a.log
#SBATCH --open-mode=append
#SBATCH --signal=B:USR1@@@{warning}
#SBATCH --requeue
@{directives}

@{task}
