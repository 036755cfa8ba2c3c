# @package _global_
# Labelling, training and decoding times for each kind of label. experiments/paper.py gathers them.
defaults:
  - paper_labels
  - _self_

shots: 1000
baselines: [matching]
hydra:
  sweeper:
    params:
      trainer: paper
      trainer.fold: 0
      p: 0.01
