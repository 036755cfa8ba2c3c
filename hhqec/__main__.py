"""Train, test and use neural decoders for the heavy-hexagon code.

usage: hhqec VERB key=value ...        (or: python -m hhqec.VERB key=value ...)

  train      train a decoder, and compare it with the baselines
  evaluate   count the errors of several decoders on the same shots
  report     turn the counts into thresholds, errors per round, plots and a page
  predict    decode a file of shots
  export     write a trained decoder as ONNX
  submit     run a sweep as a Slurm array
  status     show which runs of a sweep are finished, running, waiting or failed
  check      test this node's GPUs against its CPU, and time them
  circuit    write the heavy-hexagon memory circuit, for Stim or for a chip
  sample     write a circuit's simulated measurements, with leakage or as IQ points
  budget     give each operation's, qubit's and coupler's share of the logical errors
  draw       draw the lattice with an error, or a chip with the code on it

Start with:  hhqec train noise=bitflip d=5
Each verb has its own --help.
"""

import re
import sys
from importlib import import_module

from hhqec.commands.launch import launch

_VERBS = re.findall(r"^  (\w+)  ", __doc__, re.MULTILINE)


def main() -> None:
    verb, *arguments = sys.argv[1:] or ["--help"]
    if verb in ("-h", "--help", "help"):
        print(__doc__)
    elif verb == "--version":
        print(import_module("importlib.metadata").version("hhqec"))
    elif verb in _VERBS:
        launch(verb, import_module(f"hhqec.{verb}").__doc__, arguments)
    else:
        sys.exit(f"Error: {verb} is not a command. Use one of: {', '.join(_VERBS)}.")


if __name__ == "__main__":
    main()
