# train_keys holds the keys and their defaults, from hhqec/runs/settings.py. `hhqec train --help` describes them.
defaults:
  - train_keys
  - _self_
  - application
  - noise: bitflip
  - cluster: generic
  - model: auto
  - labels: reduce
  - trainer: default
  - callbacks: null
  - logger: local
  - experiment: null
