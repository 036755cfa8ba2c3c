# @package _global_
# paper_bitflip for a laptop: one trial and one fold of the converged network, tested on fresh shots.
defaults:
  - paper_bitflip
  - _self_

shots: 100000
hydra:
  sweeper:
    params:
      trainer: converged
      seed: 0
      trainer.fold: 0
