# check_keys holds the keys and their defaults, from hhqec/commands/check.py. `hhqec check --help` describes them.
defaults:
  - check_keys
  - _self_
  - application
