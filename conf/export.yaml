# export_keys holds the keys and their defaults, from hhqec/commands/export.py. `hhqec export --help` describes them.
defaults:
  - export_keys
  - _self_
  - application
