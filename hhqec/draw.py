"""Draw the lattice with its gauges, an error, the error's syndrome and its gauge representative.

usage: hhqec draw d=5 pauli=X error=[6,10,11,18] out=lattice.png

  error=        the data qubits with an error, counted from 0 along the rows
  out=          a .png, .pdf or .svg file
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("draw", __doc__, sys.argv[1:])
