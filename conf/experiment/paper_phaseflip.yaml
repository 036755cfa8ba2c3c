# @package _global_
# Phase flips with errors on the syndrome, labelled by Algorithm 2.
defaults:
  - paper
  - _self_
  - override /noise: phaseflip
  - override /labels: search

noise:
  p_stabilizer: ${p}
  p_measure: ${p}

hydra:
  sweeper:
    params:
      trainer: paper,converged
      d: 3,5,7
      p: 0.0003,0.001,0.002,0.004,0.007,0.01,0.015,0.025
