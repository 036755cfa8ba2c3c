# @package _global_
# How the network of the paper improves with longer training, under bit flips.
defaults:
  - paper_bitflip_reduced
  - _self_

baselines: [exact]
hydra:
  sweeper:
    params:
      trainer.epochs: 100,300
      d: 5,7
      p: 0.004
