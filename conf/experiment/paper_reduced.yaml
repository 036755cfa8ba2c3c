# @package _global_
# The recipe as written, under bit flips, for a laptop: one trial and one fold at three error rates.
defaults:
  - paper
  - _self_

hydra:
  sweeper:
    params:
      seed: 0
      trainer.fold: 0
      d: 3,5,7
      p: 0.005,0.015,0.025
