# @package _global_
# Submitit's local executor: a rehearsal of `slurm` that starts all jobs at once on this machine.
defaults:
  - override /hydra/launcher: submitit_local
