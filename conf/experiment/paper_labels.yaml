# @package _global_
# Raw, search and rank labels under bit flips, with errors on the syndrome. Search is out of reach at d=7,
# where reduce stands in with the same labels.
defaults:
  - paper
  - _self_

noise:
  p_stabilizer: ${p}
  p_measure: ${p}
exclude: [{labels: search, d: 7}, {labels: reduce, d: 3}, {labels: reduce, d: 5}]
hydra:
  sweeper:
    params:
      trainer: paper,converged
      d: 3,5,7
      p: 0.0003,0.001,0.002,0.004,0.007,0.01,0.015,0.025
      labels: raw,search,rank,reduce
