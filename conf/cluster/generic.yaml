account: null
queue: null             # --qos
partition: null
constraint: null        # picks the GPU nodes
time: "01:00:00"
gpus: 1                 # for each task that has use for one: 1, or 0 to run everything on CPUs
cpus: 4                 # for each task
throttle: 32            # array tasks that run at once
pack: 1                 # runs in each array task
concurrent: null        # how many of those share the task's GPU at the same time: 4
warning: 120            # seconds before the time limit at which a job saves and requeues
max_stalls: null        # attempts in a row that may save no progress, after which it fails: 3
container: null         # shifter or podman-hpc
image: null
python: null            # this interpreter, or `python` in a container
cuda: null              # the major version that NCCL's plug-in must match: the installed torch's, or the image's 13
nccl_module: null       # the environment module with that plug-in, outside a container; auto is NERSC's for that CUDA
nccl_shifter_module: null  # NERSC's for that CUDA, such as nccl-cu13-plugin
nccl_podman_option: null   # the same, such as nccl-cu13
cpus_per_gpu: {}        # by queue, where one insists on a number
multi_gpu_queue: ${.queue}
cpu_account: null       # for work that needs no GPU: as account
cpu_queue: null         # as queue
cpu_partition: null     # as partition
cpu_constraint: null    # none, or with gpus=0 as constraint
report_queue: null      # as other work that needs no GPU
report_constraint: null
