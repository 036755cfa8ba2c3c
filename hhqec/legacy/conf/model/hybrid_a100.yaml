# @package _global_
# Retired, and kept for the commands and runs that name it.
model: {kind: hybrid, width: 64, depth: 4}
trainer: {steps: 20000, batch_size: 4096, lr: 0.002}
