# @package _global_
p: 0.002
noise:
  name: phenomenological
  channel: null       # bitflip, or phaseflip or depolarizing
  steps: null         # steps in a cycle: 11
  p_stabilizer: null  # ancilla flips: p
  p_measure: null     # read-out flips: p
