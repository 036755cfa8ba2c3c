# @package _global_
# Depolarizing noise, with logical X and Z counted apart.
defaults:
  - paper
  - _self_
  - override /noise: depolarizing

baselines: [matching, correlated, exact]
hydra:
  sweeper:
    params:
      trainer: paper,converged
      d: 3,5,7
      p: 0.0003,0.001,0.002,0.004,0.007,0.01,0.015,0.025
