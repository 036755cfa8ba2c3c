"""Write a circuit's simulated measurements, as a device would give them.

usage: hhqec sample [key=value ...] shots=N out=FILE

  hhqec sample calibration=ibm_kingston.csv rounds=6 leakage.measure=0.002 readout=analog shots=200000 \\
      out=points.npy clouds=clouds.npy

The problem's keys are those of hhqec circuit, or circuit=FILE.

  leakage.gate= leakage.measure= leakage.lifetime= readout=     as for hhqec train
  out=          bits go in .01 .b8 .dets .hits .r8 .ptb64 or .npy, and IQ points in .npy
  clouds=       a .npy file for the points of each qubit prepared in 0 and in 1
  jobs=         the table of a series from hhqec circuit; out= is then a .json file with each circuit's bits
  seed=         default 0
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("sample", __doc__, sys.argv[1:])
