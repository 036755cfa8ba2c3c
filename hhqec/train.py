"""Train a decoder, then compare it with the baselines on the same fresh shots.

usage: hhqec train [key=value ...] [-m]

  hhqec train noise=bitflip d=5
  hhqec train noise=circuit d=3 rounds=9 basis=Z
  hhqec train circuit=my_experiment.stim
  hhqec train -m noise=depolarizing d=3,5,7 p=0.005,0.01     -m runs every combination

The problem
  noise=        bitflip (default), phaseflip, depolarizing, pauli, damping, phenomenological or circuit
  d=            code distance: odd, from 3 (default) to 31
  p=            error probability per step; the paper's cycle has 11 steps (noise.steps=)
  noise.p_stabilizer=  noise.p_measure=     errors on the syndrome
  noise.bias_x= noise.bias_y= noise.bias_z=  the proportions of noise=pauli
  rounds= basis=       for repeated rounds: a number or 3d; d rounds in the Z basis by default
  calibration=         an IBM chip's calibration, in place of noise= and p=; see hhqec circuit --help
  circuit= dem=        your own Stim circuit or detector error model, in place of the keys above
  schedule= resets=    of our circuits: flags (default), parallel or dynamic; and true (default) or false
  detectors=all        use every parity of the flag circuit
  leakage.gate= leakage.measure= leakage.lifetime=     leakage in any circuit; the lifetime is in rounds
  leakage.rounds=      the number of rounds in your own circuit; by default it is read from its operations
  readout=             bits (default), asymmetric, raw to keep the ancillas' results, analog for IQ points, or
                       gaussian for such points with no decay tails

The training
  model=        auto (default), ffnn, steered, recurrent, paper, likelihood or classical
                hhqec train model=NAME --help lists that model's own keys, such as model.width= and model.depth=
  model._target_=      your own network, as my_file.MyClass; model.head=odds or leaks lets it steer a sum
  labels=       reduce (default), raw, search or rank: what the paper's head learns (model.head=bits)
  trainer.steps= trainer.batch_size= trainer.lr=     follow the problem by default
  experiment=   a named set of settings, such as paper
  init=         a decoder file to fine-tune
  dets= obs=    measured shots: trains on select= (default even), and tests on the others
  measurements= raw measurements in their place, a Qiskit result, or IQ points with clouds=; see hhqec predict --help
  jobs=         a CSV table of measured jobs, whose columns are such keys; those of one patch and basis share a fit
  callbacks=    early_stopping, or callbacks.NAME._target_= for any of Lightning's
  seed=         the same seed gives the same weights

The results
  shots=        test shots (default 200000)
  baselines=    such as [matching,exact]; by default the strongest fast ones that apply
  logger=       local (default), wandb, csv or tensorboard
  out=          the run's folder; by default under runs/, named after the settings

Run the same command again to continue an interrupted run. --cfg prints every setting, and
--hydra-help lists Hydra's own flags.
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("train", __doc__, sys.argv[1:])
