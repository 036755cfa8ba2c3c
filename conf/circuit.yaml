defaults:
  - _self_
  - noise: circuit

d: 3
p: 0.005
rounds: null
basis: null
out: null
