# @package _global_
# paper_phaseflip at its best: three trials, each trained until its validation loss stops falling, and tested on fresh shots.
defaults:
  - paper_phaseflip
  - _self_
  - override /trainer: until_converged

shots: 100000
hydra:
  sweeper:
    params:
      trainer: until_converged
      seed: range(3)
      trainer.fold: 0
      p: 0.001,0.0016,0.0023,0.0031,0.0042,0.012
