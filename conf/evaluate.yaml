# evaluate_keys holds the keys and their defaults, from hhqec/runs/settings.py. `hhqec evaluate --help` describes them.
defaults:
  - evaluate_keys
  - _self_
  - application
  - noise: bitflip
  - cluster: generic
  - logger: local
  - experiment: null
