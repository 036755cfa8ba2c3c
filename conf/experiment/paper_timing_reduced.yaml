# @package _global_
# paper_timing for a laptop: one trial, and a twentieth of the epochs, whose time is proportional.
defaults:
  - paper_timing
  - _self_

trainer:
  epochs: 50
hydra:
  sweeper:
    params:
      seed: 0
