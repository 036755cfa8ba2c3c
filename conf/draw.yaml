d: 5
pauli: X
error: [3, 6, 7]
out: lattice.png
