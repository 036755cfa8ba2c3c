"""Count the errors of several decoders on the same shots, and write them to stats.csv.

usage: hhqec evaluate [key=value ...] [-m]

  hhqec evaluate noise=bitflip d=5 decoders=[matching,exact,bitflip_d5]
  hhqec evaluate -m d=3,5,7 p=0.006,0.008,0.01 decoders=[exact] max_errors=10000

  decoders=     decoder files, ready-made decoders, your own module.Class, and any of:
                matching, correlated, flag_matching, belief_matching, leak_matching, union_find, exact, trellis,
                tesseract
                exact:bits and the like ignore an analog read-out
  noise= d= p= rounds= basis= schedule= resets= circuit= dem= calibration= detectors= leakage.*= readout=
                the problem, as in train; the first trained decoder supplies what you leave out
  model._target_=      the class of a decoder file that holds your own network
  shots=        stop after this many (default 1000000, or all the measured shots)
  max_errors=   stop sooner, once every decoder has made this many errors
  dets= obs=    count on measured shots; select= takes all (default), even, odd or START:STOP
  measurements= raw measurements in their place, a Qiskit result, or IQ points with clouds=; see hhqec predict --help
  jobs=         a CSV table of measured jobs, each of which gets its own rows; shots= then counts for each job
  device=       cpu (default) or cuda, for the networks
  seed= logger= out=     as in train

Run it again, perhaps with more shots, and it adds fresh shots to its counts. --cfg prints every setting.
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("evaluate", __doc__, sys.argv[1:])
