# @package _global_
# Sized for one A100; not yet run on one.
model: {kind: recurrent, width: 384, depth: 3}
trainer: {steps: 200000, batch_size: 4096, lr: 0.001}
