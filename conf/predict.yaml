# predict_keys holds the keys and their defaults, from hhqec/runs/settings.py. `hhqec predict --help` describes them.
defaults:
  - predict_keys
  - _self_
  - application
