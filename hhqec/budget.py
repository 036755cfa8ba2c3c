"""Give each noise source's share of the logical error rate: by kind of operation, by qubit and by coupler.

usage: hhqec budget calibration=example schedule=dynamic resets=false rounds=8
       hhqec budget d=3 p=0.001 rounds=9
       hhqec budget circuit=memory.stim decoder=correlated

The problem's keys are those of hhqec circuit, or circuit=FILE. Leakage is left out.

  decoder=      a baseline or a trained decoder; by default belief_matching, or trellis where that cannot be used
  shots=        default 200000
  seed=         default 0
  out=          the folder for budget.csv and its pictures (default budget)
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("budget", __doc__, sys.argv[1:])
