# report_keys holds the keys and their defaults, from hhqec/runs/report.py. `hhqec report --help` describes them.
defaults:
  - report_keys
  - _self_
  - logger: local
  - application
