# @package _global_
# Sized for one A100; not yet run on one.
model: {kind: ffnn, width: 1024, depth: 6}
trainer: {steps: 100000, batch_size: 16384, lr: 0.002}
