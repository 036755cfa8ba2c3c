# @package _global_
p: 0.002
noise:
  name: phenomenological
  channel: null       # bitflip, or phaseflip, depolarizing, pauli or damping
  steps: null         # steps in a cycle: 11
  p_stabilizer: null  # ancilla flips: p
  p_measure: null     # read-out flips: p
  bias_x: null        # as in noise=pauli
  bias_y: null
  bias_z: null
  p_phase: null       # as in noise=damping
