# @package _global_
# An extrapolation from small runs on a CPU; see docs/circuits.md. Not yet run on an A100.
model: {kind: steered, width: 384}
trainer: {steps: 20000, batch_size: 4096}
