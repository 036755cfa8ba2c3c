"""Run a sweep as one Slurm array, with a job after it that writes the report.

usage: hhqec submit [train|evaluate] [key=value ...] [--dry-run]

  hhqec submit cluster=perlmutter cluster.account=m1234 d=3,5,7 p=0.005,0.01 out=$SCRATCH/sweep

The keys are those of train (the default) or evaluate; a list of values is swept.

  out=          the sweep's folder, with runs, logs and report (default runs/sweep)
  cluster=      generic (default) or perlmutter
  cluster.account= cluster.queue= cluster.partition= cluster.time= cluster.throttle=
  cluster.pack=        runs in each task, which share its GPU
  cluster.container=shifter|podman-hpc  cluster.image=
  trainer.devices= trainer.num_nodes=   more than one GPU for each run
  --dry-run     print the job scripts and submit nothing

Work that needs no GPU goes to CPU nodes. hhqec status shows how far a sweep is. Submit it again to run only
what is unfinished.
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("submit", __doc__, sys.argv[1:])
