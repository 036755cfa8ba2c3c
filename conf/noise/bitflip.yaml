name: bitflip
steps: null         # steps in a cycle: 11
p_stabilizer: null  # ancilla flips: 0
p_measure: null     # read-out flips: 0
