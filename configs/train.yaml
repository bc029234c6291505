defaults:
  - train_schema
  - env: ieee13-1dc
  - agent: ppo
  - override hydra/job_logging: none
  - _self_

hydra:
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  job:
    chdir: false
  output_subdir: null  # run.json holds a run's settings, and is never overwritten unasked
