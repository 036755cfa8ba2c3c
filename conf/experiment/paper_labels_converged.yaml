# @package _global_
# paper_labels at its best: three trials, each trained until its validation loss stops falling, and tested on fresh shots.
defaults:
  - paper_labels
  - _self_
  - override /trainer: until_converged

shots: 100000
hydra:
  sweeper:
    params:
      trainer: until_converged
      seed: range(3)
      trainer.fold: 0
      p: 0.0005,0.001,0.0017,0.0027,0.0042,0.015
