"""Write the heavy-hexagon memory experiment as a Stim circuit.

usage: hhqec circuit d=5 p=0.001 rounds=15 basis=Z out=memory.stim

With another noise=, which has no circuit, it writes the detector error model.

  noise.p_gate1= noise.p_gate2= noise.p_idle= noise.p_reset= noise.p_measure=     set one rate apart
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("circuit", __doc__, sys.argv[1:])
