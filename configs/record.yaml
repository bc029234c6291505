defaults:
  - record_schema
  - env: ieee13-1dc
  - _self_

hydra:
  sweep:
    dir: runs/record-${now:%Y%m%d-%H%M%S}
    subdir: ${hydra.job.num}
  job:
    chdir: false
