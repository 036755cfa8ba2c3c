# @package _global_
p: 0.001
noise:
  name: circuit
  p_gate1: null    # depolarizing after a one-qubit gate: p
  p_gate2: null    # depolarizing after a CNOT: p
  p_idle: null     # depolarizing on an idle qubit in each step: p
  p_reset: null    # flip after a reset: 2p/3
  p_measure: null  # flip of a result: 2p/3
