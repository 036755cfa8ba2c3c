"""Write a trained network as an ONNX model with a dynamic batch. Needs the `onnx` extra.

usage: hhqec export decoder=FILE out=FILE.onnx

For a hybrid decoder the model is its network alone. For your own network, add model._target_=my_file.MyClass.
"""

import sys

from hhqec.commands.launch import launch

if __name__ == "__main__":
    launch("export", __doc__, sys.argv[1:])
