# @package _global_
defaults:
  - override /noise: circuit

d: 3
p: 0.002
rounds: d
model:
  _target_: residual_conv.ResidualConv
  channels: 24
trainer:
  steps: 1500
  lr: 0.01
  gradient_clip_val: 1.0
