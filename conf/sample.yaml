# sample_keys holds the keys and their defaults, from hhqec/commands/sample.py. `hhqec sample --help` describes them.
defaults:
  - sample_keys
  - _self_
  - noise: circuit
  - application
