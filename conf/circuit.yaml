# circuit_keys holds the keys and their defaults, from hhqec/commands/circuit.py. `hhqec circuit --help` describes them.
defaults:
  - circuit_keys
  - _self_
  - noise: circuit
  - application
