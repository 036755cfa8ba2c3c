# @package _global_
# Labelling, training and decoding times for each kind of label. result.json and stats.csv hold them.
defaults:
  - paper_labels
  - _self_

shots: 1000000
baselines: [matching]
hydra:
  sweeper:
    params:
      trainer: paper
      trainer.fold: 0
      p: 0.01
