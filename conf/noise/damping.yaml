# An approximation: the Pauli twirl of amplitude damping, with probability p in each step, and of phase damping.
name: damping
p_phase: null       # phase damping in each step: p, which makes T2 equal to T1
steps: null         # steps in a cycle: 11
p_stabilizer: null  # ancilla flips: 0
p_measure: null     # read-out flips: 0
