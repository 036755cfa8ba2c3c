defaults:
  - problem
  - _self_
  - logger: local

decoders: [matching]
select: all
shots: null
max_errors: null
device: cpu
