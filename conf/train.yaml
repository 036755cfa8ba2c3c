defaults:
  - typed_defaults  # model.* and trainer.*, from hhqec/config.py
  - problem
  - _self_
  - model: auto
  - labels: reduce
  - trainer: default
  - logger: local
  - experiment: null

init: null
select: even
test_select: null
shots: null
baselines: null
lenient: false
