# @package _global_
# Union-find, matching and the network under bit flips, with a perfect syndrome.
defaults:
  - paper
  - _self_

baselines: [union_find, matching, exact]
hydra:
  sweeper:
    params:
      trainer: paper,converged
      d: 3,5,7
      p: 0.0003,0.001,0.002,0.004,0.007,0.01,0.015,0.025
