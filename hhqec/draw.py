"""Draw the lattice with its gauges, an error, the error's syndrome and its gauge representative, or draw a chip.

usage: hhqec draw d=5 pauli=X error=[6,10,11,18] out=lattice.png
       hhqec draw calibration=ibm_kingston.csv d=3 out=chip.png

  error=        the data qubits with an error, counted from 0 along the rows
  calibration=  draw this chip's error rates and the code's placement; see hhqec circuit --help
  out=          a .png, .pdf or .svg file
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("draw", __doc__, sys.argv[1:])
