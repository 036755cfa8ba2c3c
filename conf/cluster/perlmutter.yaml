defaults:
  - generic
  - _self_

constraint: gpu
cpus: 32
queue: shared
multi_gpu_queue: regular
cpu_constraint: cpu
concurrent: 16
nccl_module: auto
cpus_per_gpu: {shared: 32}
