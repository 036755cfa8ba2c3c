"""Write a trained decoder as an ONNX model with a dynamic batch. Needs the `onnx` extra.

usage: hhqec export decoder=FILE out=FILE.onnx

A decoder's sum goes inside the model, so it must be narrow. For your own network, add model._target_=my_file.MyClass.
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("export", __doc__, sys.argv[1:])
