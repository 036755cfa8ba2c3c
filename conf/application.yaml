# Hydra's own settings. hhqec names each run's folder after its settings, so Hydra makes no folder for a job.
defaults:
  - _self_
  - override hydra/hydra_logging: plugins
  - override hydra/job_logging: none

hydra:
  output_subdir: null
  run:
    dir: .
  sweep:
    subdir: .
