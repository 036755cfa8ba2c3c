# The keys that train and evaluate share. `hhqec VERB --help` describes them.
defaults:
  - _self_
  - noise: bitflip
  - cluster: generic

d: 3
p: 0.005
rounds: null
basis: null
circuit: null
dem: null

dets: null
obs: null
measurements: null
sweep: null
format: null
obs_format: null
sweep_format: null
appended: false

seed: 0
out: null

# Combinations that a sweep leaves out, such as [{labels: search, d: 7}].
exclude: []
