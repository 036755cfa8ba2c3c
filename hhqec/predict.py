"""Decode a file of shots, in constant memory.

usage: hhqec predict decoder=FILE dets=FILE out=FILE [key=value ...]

  hhqec predict decoder=runs/mine/decoder.safetensors dets=events.b8 obs=actual.01 out=predicted.01
  hhqec predict decoder=correlated circuit=memory.stim dets=events.b8 out=predicted.01

  decoder=      a decoder file, a ready-made decoder, or a baseline with circuit=, dem= or calibration=
  model._target_=   the class of a decoder file that holds your own network
  dets=         detection events: .01 .b8 .dets .hits .r8 .ptb64 .npy or .npz; - is standard input
  measurements= raw measurements in place of dets=, or a Qiskit result (.json or .zip); needs circuit=, or
                calibration= with the keys of hhqec circuit, and sweep= if the circuit has sweep bits
  registers=    a result's classical registers in the order of measurement, as [syndrome,data]; or all
  pub=          which circuit of a job with several, from 0; a list or all joins them
  clouds=       for IQ points: a complex .npy of (states, shots, qubits), or the job's circuits, as [1,2]
  jobs=         a CSV table of measured jobs; out=, confidence=, discards= and leaks= are then folders
  obs=          the true observable flips, to print the error rate
  appended=true the true flips follow the detectors in each shot
  out=          the predicted flips; - is standard output
  confidence=   a .txt or .npy file for each shot's probability of being decoded right
  discards=     a CSV file for the error rate against the share of shots discarded by confidence, and by leaks
  leaks=        a .npy file for the chance that each qubit was leaked, as (shots, steps, qubits)
  readout=raw   also give the decoder the ancillas' raw results, if it was trained so
  format= obs_format= sweep_format= out_format=     where the extension does not tell
  device=       cpu (default) or cuda
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("predict", __doc__, sys.argv[1:])
