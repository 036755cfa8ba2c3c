"""Decode a file of shots, in constant memory.

usage: hhqec predict decoder=FILE dets=FILE out=FILE [key=value ...]

  hhqec predict decoder=runs/mine/decoder.safetensors dets=events.b8 obs=actual.01 out=predicted.01
  hhqec predict decoder=correlated circuit=memory.stim dets=events.b8 out=predicted.01

  decoder=      a decoder file, a ready-made decoder, or a baseline with circuit= or dem=
  dets=         detection events: .01 .b8 .dets .hits .r8 .ptb64 or .npy; - is standard input
  measurements= raw measurements in place of dets=; needs circuit=, and sweep= if it has sweep bits
  obs=          the true observable flips, to print the error rate
  appended=true the true flips follow the detectors in each shot
  out=          the predicted flips; - is standard output
  confidence=   a .txt or .npy file for each prediction's probability of being right
  format= obs_format= sweep_format= out_format=     where the extension does not tell
  device=       cpu (default) or cuda
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("predict", __doc__, sys.argv[1:])
