"""Train a neural decoder, then compare it with the baselines on the same fresh shots.

usage: hhqec train [key=value ...] [-m]

  hhqec train noise=bitflip d=5
  hhqec train noise=circuit d=3 rounds=9 basis=Z
  hhqec train circuit=my_experiment.stim
  hhqec train -m noise=depolarizing d=3,5,7 p=0.005,0.01     -m runs every combination

The problem
  noise=        bitflip (default), phaseflip, depolarizing, phenomenological or circuit
  d=            code distance: odd, from 3 (default) to 31
  p=            error probability per step; the paper's cycle has 11 steps (noise.steps=)
  noise.p_stabilizer=  noise.p_measure=     errors on the syndrome
  rounds= basis=       for repeated rounds: d rounds in the Z basis by default
  circuit= dem=        your own Stim circuit or detector error model, in place of the keys above

The training
  model=        auto (default), ffnn, hybrid, recurrent or paper; also model.width= model.depth=
  labels=       reduce (default), raw, search or rank: what the paper's head learns (model.head=bits)
  trainer.steps= trainer.batch_size= trainer.lr=     follow the problem by default
  experiment=   a named set of settings, such as paper
  init=         a decoder file to fine-tune
  dets= obs=    measured shots: trains on select= (default even), and tests on the others
  seed=         the same seed gives the same weights

The results
  shots=        test shots (default 200000)
  baselines=    such as [matching,exact]; by default the strongest fast ones that apply
  logger=       local (default) or wandb
  out=          the run's folder; by default under runs/, named after the settings

Run the same command again to continue an interrupted run. --cfg prints every setting.
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("train", __doc__, sys.argv[1:])
