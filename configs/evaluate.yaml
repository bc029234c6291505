defaults:
  - evaluate_schema
  - env: ieee13-1dc
  - _self_

out: runs/evaluate-${now:%Y%m%d-%H%M%S}

hydra:
  sweep:
    dir: ${out}
    subdir: ${hydra.job.num}
  job:
    chdir: false
