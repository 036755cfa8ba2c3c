defaults:
  - generic
  - _self_

constraint: gpu
cpus: 32
queue: shared
multi_gpu_queue: regular
