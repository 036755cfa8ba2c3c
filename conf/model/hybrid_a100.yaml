# @package _global_
# Sized for one A100; not yet run on one.
model: {kind: hybrid, width: 64, depth: 4}
trainer: {steps: 20000, batch_size: 4096, lr: 0.002}
