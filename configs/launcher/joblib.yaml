# @package _global_
# A sweep's jobs side by side on this machine, one for each core.
defaults:
  - override /hydra/launcher: joblib
