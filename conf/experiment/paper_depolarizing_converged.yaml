# @package _global_
# paper_depolarizing at its best: three trials, each trained until its validation loss stops falling, and tested on fresh shots.
defaults:
  - paper_depolarizing
  - _self_
  - override /trainer: until_converged

shots: 100000
hydra:
  sweeper:
    params:
      trainer: until_converged
      seed: range(3)
      trainer.fold: 0
      p: 0.0008,0.0013,0.0022,0.0035,0.0055,0.008,0.012,0.017,0.025
