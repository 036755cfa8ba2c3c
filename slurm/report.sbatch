#!/bin/bash
# The report on a sweep, which starts when its array has ended. `hhqec submit` fills in this template.
#SBATCH --job-name=@{name}-report
#SBATCH --time=00:20:00
#SBATCH --ntasks=1
#SBATCH --output=logs/%j_report.log
@{directives}

cd @{workdir} || exit 1
@{setup}
srun @{python} -m hhqec.report @{arguments}
