# @package _global_
# An extrapolation from small runs on a CPU; see docs/circuits.md and docs/leaks.md. Not yet run on an A100.
# The graph network for leakage takes the last two keys, and the convolution the width.
model: {kind: steered, width: 384, graph_width: 32, graph_depth: 6}
trainer: {steps: 20000, batch_size: 4096}
