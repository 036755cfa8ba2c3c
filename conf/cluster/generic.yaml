account: null
queue: null        # --qos
partition: null
constraint: null
time: "01:00:00"
gpus: 1            # for each task: 1, or 0 to run on CPUs
cpus: 4            # for each task
throttle: 32       # array tasks that run at once
pack: 1            # runs in each array task, one after another
warning: 120       # seconds before the time limit at which a job saves and requeues
container: null    # shifter or podman-hpc
image: null
python: null       # this interpreter, or `python` in a container
multi_gpu_queue: ${.queue}
report_queue: ${.queue}
report_constraint: ${.constraint}
