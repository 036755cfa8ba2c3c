name: pauli
bias_x: null        # X, Y and Z share p_cycle in the proportion of these three: 1 each
bias_y: null
bias_z: null
steps: null         # steps in a cycle: 11
p_stabilizer: null  # ancilla flips: 0
p_measure: null     # read-out flips: 0
