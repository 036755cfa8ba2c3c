# budget_keys holds the keys and their defaults, from hhqec/runs/settings.py. `hhqec budget --help` describes them.
defaults:
  - budget_keys
  - _self_
  - noise: circuit
  - application
