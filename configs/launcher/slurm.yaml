# @package _global_
# A sweep as a Slurm job array. Name your partition with hydra.launcher.partition=NAME.
defaults:
  - override /hydra/launcher: submitit_slurm

hydra:
  launcher:
    cpus_per_task: 1
    mem_gb: 4
    timeout_min: 60
    max_num_timeout: 3  # a job that runs out of time is queued again, and resumes
