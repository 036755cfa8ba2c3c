# status_keys holds the keys and their defaults, from hhqec/commands/status.py. `hhqec status --help` describes them.
defaults:
  - status_keys
  - _self_
  - application
