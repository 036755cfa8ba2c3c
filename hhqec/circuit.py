"""Write the heavy-hexagon memory experiment for Stim, or for an IBM chip.

usage: hhqec circuit d=5 p=0.001 rounds=15 basis=Z out=memory.stim
       hhqec circuit calibration=ibm_kingston.csv d=3 rounds=3 out=memory.qpy

With another noise=, which has no circuit, it writes the detector error model.

  noise.p_gate1= noise.p_gate2= noise.p_idle= noise.p_reset= noise.p_measure=     set one rate apart
  schedule=     flags (default); parallel, which reads all gauges at once; or dynamic, the dynamic compass code
  resets=false  leave measured qubits as they are, which on a chip halves the time that the data qubits wait
  detectors=all     use every parity of the flag circuit; the default, stabilizers, leaves some out

On a chip, out= ends in .qpy, .qasm or .stim. Every command takes these keys:

  calibration=  the calibration CSV of IBM's platform, a backend's properties as JSON, or example, an invented chip
  placement=    best (default), median, a rank from 0, or the chip's data qubits row by row, as [6,16,20,...]
  allow_dead=true    accept a placement with dead couplers or qubits
  mid_circuit=true   use the chip's faster measure_2 and reset_2 within the circuit
  decoupling=true    model the pulses of the runtime's dynamical decoupling
  state=        the logical state: 0 (default) or 1; in the X basis these are + and -
  scale=        multiplies all the noise (default 1)

Lists for rounds, basis or state, as in rounds=[2,4,8] basis=[X,Z] state=[0,1], write every combination into one .qpy
file. Beside NAME.qpy goes NAME_jobs.csv, the table for hhqec train jobs=. shots= is checked against IBM's limits.

With clouds=true, a .qpy file also holds the two circuits that show each qubit's clouds in the IQ plane.
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("circuit", __doc__, sys.argv[1:])
