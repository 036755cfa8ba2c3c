# @package _global_
# paper_bitflip for a laptop: one trial and one fold, with 20 epochs of the stronger optimiser, tested on fresh shots.
defaults:
  - paper_bitflip
  - _self_

shots: 100000
hydra:
  sweeper:
    params:
      trainer: converged
      trainer.epochs: 20
      seed: 0
      trainer.fold: 0
