# @package _global_
# The protocol of Bhoumik et al.: their network and recipe. With -m: five trials of 10-fold cross-validation.
defaults:
  - override /model: paper
  - override /trainer: paper

lenient: true
baselines: [matching, exact]

hydra:
  sweeper:
    params:
      seed: range(5)
      trainer.fold: range(10)
