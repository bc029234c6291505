defaults:
  - study_schema
  - _self_
  - study: null

peak_mw: 3.12
grid: fast
seed: 0
out: runs/study-${study.name}

hydra:
  output_subdir: null
  sweep:
    dir: runs
    subdir: study-${study.name}
