# @package _global_
# paper_labels for a laptop: one trial and one fold, with 20 epochs of the stronger optimiser, tested on fresh shots.
defaults:
  - paper_labels
  - _self_

shots: 100000
hydra:
  sweeper:
    params:
      trainer: converged
      trainer.epochs: 20
      seed: 0
      trainer.fold: 0
