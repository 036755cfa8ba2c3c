# @package _global_
# paper_bitflip at its best: three trials, each trained until its validation loss stops falling, and tested on fresh shots.
defaults:
  - paper_bitflip
  - _self_
  - override /trainer: until_converged

shots: 100000
hydra:
  sweeper:
    params:
      trainer: until_converged
      seed: range(3)
      trainer.fold: 0
      p: 0.0003,0.0005,0.0009,0.0014,0.0022,0.0035,0.005,0.007,0.009,0.015
