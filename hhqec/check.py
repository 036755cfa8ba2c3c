"""Check this node: train every default model in each precision, compare with the CPU, resume, and run DDP.

usage: hhqec check [key=value ...]

  device=       auto (default), cuda or cpu; auto fails if there is a GPU that torch cannot use
  devices=      the ranks of the DDP check; by default all GPUs, or 2 on a CPU; 1 leaves it out
  benchmark=    the parts of the benchmark that end it: [sampling,decoding,training] by default, or []

It takes a few minutes, keeps no files, and exits with 1 if anything fails.
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("check", __doc__, sys.argv[1:])
